"""From first phases to the best density that the data allow.

`first_map` takes the search's average, or a user's model, as the start. `refine` fits one density by
bounded conjugate gradients. `cross_validation` repeats that to choose the `Hyperparameters` with which
the free set is predicted best, and `shot_scales` fits a scale to each unmerged shot.

For a single pattern, `stray_light` fits the background instead.
"""
