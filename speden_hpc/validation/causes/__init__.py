"""Errors that both halves of the data share, so that no agreement between maps reveals them.

Each module looks for one cause, and gives a `Check` or a warning that names it and says what to try.
`diagnosis` runs them and puts what they find in order.
"""
