"""What every layer shares. Nothing here knows of diffraction or of ranks.

`errors` holds the failures that end a run with a message, and `schema` the base class and value types of
the settings. `atomic_write` makes a file appear whole or not at all, `counter_rng` draws random numbers that
do not depend on the ranks, and `jit` compiles kernels. `arrays` and `view` are types that layers pass on.
"""
