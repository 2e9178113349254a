"""The shots' rotations.

`oriented` supplies them, by `ab_initio/` where the input has none. `convention_check` doubts given ones.
"""
