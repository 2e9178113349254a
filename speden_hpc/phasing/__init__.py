"""Phases from nothing.

`multistart.phase` runs random starts as tasks until they agree. Each start follows its own `Schedule`
through the projections of `admm`, within the support that `shrinkwrap` finds, on observations weighted by
`density_compensation`. `average_starts` aligns the starts and averages those that agree.
"""
