"""Measurements of |F|² at points of reciprocal space.

Frames and their `Placement` become `Observations`, one for each pixel (`from_frames`) or summed in small
voxels (`merging`). `split` marks those that are held out, and `decomposition` deals them to the ranks.
`wilson`, `completeness` and `scales` describe them. `shot_table` holds what was fitted for each shot.
"""
