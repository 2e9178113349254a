"""From first phases to the best density that the data allow.

`refine` fits one density by bounded conjugate gradients. `cross_validation` repeats that to choose the
`Hyperparameters` with which the tuning set is predicted best.

`fit_fill` fits a floor and a blur to a density, and `find_fill` decides whether the data have them.
A `judge` refines a candidate briefly with its own, on the weights of `errors`. `ranking` then chooses.

For a single pattern, `stray_light` fits the background.
"""
