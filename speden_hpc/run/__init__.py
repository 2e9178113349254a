"""A whole run.

`reconstruct` is the method on one page. `job` surrounds it with a folder, a checkpoint and a log, after
`resume_checks` has found the folder fit and `format_1` has translated an old checkpoint. `outputs` and
`summary` write the results. `runfile` reads and writes the settings, and `plan` predicts the job's needs.
"""
