"""The work of each command but `solve`, as functions that take settings and return values.

`speden_hpc.cli` parses the flags and prints. `solve` is in `speden_hpc.run`.
"""
