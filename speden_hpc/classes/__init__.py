"""Shots of several particles, sorted into classes. docs/classes.md has the method.

`mixture` fits several intensities at once, `choose` decides which of them are particles, and `sort` takes
every shot to one. `shares`, `separation` and `difference` say what a user may conclude.
"""
