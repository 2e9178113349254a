"""The terms of the cost, one to a module.

Each has `evaluate(density, gradient)`, which adds its gradient and returns this rank's share of its cost.
`terms.Total` sums them for the optimiser.
"""
