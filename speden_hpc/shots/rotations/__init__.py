"""The one search of all rotations: a grid of `views`, and Fourier series on `rings` about the beam."""
