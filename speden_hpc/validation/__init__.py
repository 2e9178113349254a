"""The evidence for a map, and the verdict on it.

`half_maps` solves two halves of the shots apart. `r_factors` compares the map with the working and the
free set. `verdict` turns these and the agreement of the starts into checks and a resolution, `previews`
makes small pictures, and `validate` gathers all into the `Findings` of `evidence`.
`beamstop` warns of what the missing centre leaves open.
"""
