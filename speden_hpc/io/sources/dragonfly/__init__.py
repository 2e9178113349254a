"""Dragonfly's files, from its C program and from its Python package.

`photons` and `detector` give stacks of frames with their geometry. `output` gives what `emc` found: the
merged intensity, and each shot's scale and the index of its rotation, which `search` turns into an
orientation. `config` finds all of these from a run's config.ini, and `run` adds what only the whole run
tells: backgrounds, the blacklist, and one scale for all detectors. `write` serves `speden simulate`.
"""
