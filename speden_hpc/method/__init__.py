"""The order of the stages, which is in `reconstruct`. Nothing else launches a search.

`begin` splits the data, and orients the shots if need be. `fit_shots` improves their table, against each
other or against a map. `phase` makes the first map, with `model_frame` for a user's models. `retune` finds
the floor and the hyperparameters, and refines. `halves` hands each half of the shots to the same functions.
"""
