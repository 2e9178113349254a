"""A whole run.

`job` surrounds `method.reconstruct` with a folder, a checkpoint and a log, after `resume_checks` has found
the folder fit and `format_1` to `format_3` have translated an old checkpoint. `outputs` and
`summary` write the results. `runfile` reads and writes the settings, and `plan` predicts the job's needs.
"""
