"""The evidence for a map, and the verdict on it.

All that the earlier stages found comes in as `reconstruction.Solved`. `half_maps` halves the data and
aligns their maps, and `half_fsc` and `half_intensities` compare the halves. `r_factors` compares the map with
the working and the free set, and `curves` gathers all that by shell. `misfit` finds where a sample of the
shots is not explained, and `causes` looks for errors that no agreement would reveal. `verdict` and
`resolution` judge all this, and `validate` gathers it into the `Findings` of `evidence`. `previews` and
`shot_evidence` add the pictures.
"""
