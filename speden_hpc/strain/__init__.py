"""From the complex map of a Bragg peak to the crystal's support, displacement and strain.

F(s) = ∫ ρ exp(+2πi s·r) dr, so a displacement u gives ρ the phase +2π G·u, where G is the Bragg vector.
`crystal_maps` works on one whole volume with orthogonal axes x, y, z. `gradient` takes the slope of its
phase, and `unwrap` makes the phase continuous.
"""
