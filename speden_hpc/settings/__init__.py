"""Every setting of a run, with its type, its default and its help text.

`run.Settings` is the whole run file, and `data`, `scan` and `priors` hold its largest tables. The text under
a setting is its help text: `catalogue` lists them all, and `make settings-page` writes docs/settings.md
from that list. `aliases` maps the names of earlier releases to today's. Run files and flags become a
frozen `Settings` in `speden_hpc.run.runfile`, and the stages only read it.
"""
