"""The evidence for a map, and the verdict on it.

All that the earlier stages found comes in as `reconstruction.Solved`. `half_maps` aligns the maps of
the two halves, and `half_fsc` compares them. `r_factors` compares the map with the working and the free set.
`causes` looks for errors that no agreement would reveal. `verdict` and `resolution` judge all this, and
`validate` gathers it into the `Findings` of `evidence`. `previews` and `shot_evidence` add the pictures.
"""
