"""Phases from nothing.

`multistart.phase` runs `batches` of random starts as tasks until they agree. If `open_modes` finds that the
beamstop hides the particle's mass, or the minima are filled, it first holds a `contest` between starts with
several priors and the `shapes` that the fringes suggest; `judging` refines each. A `single_start` follows its
own `Schedule` through the projections of `admm`, within the support that `shrinkwrap` finds, on observations
weighted by `density_compensation`; a hard one begins with `annealing`. `average_starts` aligns the starts
and averages those that agree. `signed_values` is the projection for a density that is not positive.
A large particle first tries the quick starts of `coarse_to_fine`.

A strained crystal has a search of its own, `crystal.phase_crystal`, whose starts are in `crystal_start`.
"""
