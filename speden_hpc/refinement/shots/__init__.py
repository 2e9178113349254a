"""The flaws of real shots, fitted against an intensity.

A `reference` is a table of the intensity, from a map or from the other half of the shots. `frames` hands
over the counts. `newton` fits each shot's `unknowns` with the loops of `kernels`, `junk` says what kind of
shot it is, and `lost` finds the orientation of one that fits badly; `fit` does all three for some frames.

`survey` does so for a sample of the shots. From that, `flaws` decides what is worth fitting, and
`background` estimates the stray light. `refit` then gives every shot its new parameters.
"""
