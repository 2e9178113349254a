"""The compiled loops of orienting: `ring_kernels` for the search on a grid, and `slice_kernels` off it."""
