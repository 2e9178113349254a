"""What keeps a long job alive and visible, whatever it computes.

The stages put each finished step into a `Store`, whose state `checkpoint` writes and reads on any number
of ranks. `tasks` runs independent steps side by side on groups of ranks. `folder_lock` keeps two jobs
out of one folder, and `progress` and `stage_usage` say how far a job has come and what it cost.
"""
