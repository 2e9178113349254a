"""The density and its transform.

A `DensityModel` names the `Lattice` of blobs whose weights, in slabs over the ranks, are the unknowns. A
`Sampler` takes them to scattering vectors off the grid and back, through the non-uniform FFT in `nufft/`.
An `Estimate` is one set of weights with its B factor: it predicts intensities, and becomes a map.
"""
