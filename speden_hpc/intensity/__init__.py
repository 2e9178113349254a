"""The 3D intensity that shots are compared with. Lengths of s are in Shannon pixels throughout.

An `intensity.Intensity` is a spherical mean, as `radial` curves, plus a departure from it on a `cube`.
`kernels` slices it. `sources` makes one from merged shots or from a map. Every rank holds a copy.
"""
