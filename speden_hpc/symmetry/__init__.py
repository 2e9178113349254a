"""A point group that the user asks for, from its axes to a symmetric map.

`speckle` puts each half of the observations on a small grid. `axes` finds the frame in which the group's
rotations best lay one half on the other, and says whether they do. The `Symmetry` that results expands the
observations, in `observations/symmetry.py`. `average` then makes a density symmetric.
"""
