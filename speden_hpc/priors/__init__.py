"""What is known of the particle beforehand.

`reference_models` reads a user's structure or map, `scale_to_data` brings it to the data's scale, and
`placement` and `fit_lattice` put it on the run's lattice. `restraints` makes cost terms and bounds of it,
and `priors` gathers those for the refinement. `other_frame` tests whether a model needs rotating first.
"""
