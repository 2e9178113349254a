"""From first phases to the best density that the data allow.

`first_map` takes the search's average, or a user's model, as the start. `refine` fits one density by
bounded conjugate gradients. `cross_validation` repeats that to choose the `Hyperparameters` with which
the free set is predicted best, and `coherence` searches again where it wants a coherence width.
`macrocycles` alternates with the fits of each shot in `shots/`. `model_frame` rotates a user's models.

For a single pattern, `stray_light` fits the background instead.
"""
