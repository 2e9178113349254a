"""Laying one density on another, and measuring how they differ.

Both become structure factors on one grid of reflections: `common_cell` does that for maps and atoms on
one process, and `lattice_fsc` for the solver's densities, over ranks. On either grid, `align` finds the
hand and shift, and `fsc` correlates the two by shell. Where the frames differ, `superpose` finds the
rotation too, from the peaks of `rotation_function`. `measures` has the figures of `speden compare`.
"""
