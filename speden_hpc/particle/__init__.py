"""A particle as a file describes it, apart from any lattice or rank: `Atoms`, or a `DensityMap`.

`structure_factors` gives the Fourier transform of the first at any scattering vector, and `map_transform`
that of the second. Simulation, comparison and the priors use them; the solver's own transform is in `model`.
"""
