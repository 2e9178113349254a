"""Bounded conjugate gradients over ranks.

`bounded_cg` knows only vectors in slabs and a function for the cost and its gradient. It takes each step
with `line_search`, and keeps all its state in a `Descent`, which a checkpoint can hold.
"""
