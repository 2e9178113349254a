"""From shots to a `Dataset`, and the `DensityModel` that suits it.

`inputs` opens and describes the files, and `stream` deals their frames to the ranks. `read` makes
observations of them, merged if they are many. `reduce` scales those and sends each to its owner.
`choose_model` then picks the lattice and the first B factor.
First, `geometry_check` tests the geometry by the `autocorrelation`, and `spikes` removes lone pixels.

One raw pattern first passes through `single_pattern`, with the offsets and noise that `ccd_noise` finds.
If a point group is asked for, `with_symmetry` adds each observation's mates.
"""
