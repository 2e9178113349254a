"""`python -m speden_hpc` is the `speden` command."""

from speden_hpc.cli.main import program

program()
