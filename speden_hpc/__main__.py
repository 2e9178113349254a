"""`python -m speden_hpc` is the `speden` command."""

import sys

from speden_hpc.cli.main import main

sys.exit(main())
