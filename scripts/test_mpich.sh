#!/usr/bin/env bash
# Usage: [RANKS="2 3"] test_mpich.sh FOLDER
# With the MPICH that install_mpich.sh put in FOLDER: whole jobs beside Open MPI, then the tests marked `mpi`.
# MPICH's ranks spin while they wait, so more of them than there are cores are very slow.
set -euo pipefail
cd "$(dirname "$0")/.."

folder=$(realpath "${1:?give the folder that has MPICH}")

echo "== whole jobs, and checkpoints from and to Open MPI"
.venv/bin/python -m pytest -q -rfEP --mpich="$folder" tests/jobs/test_mpich.py

export PATH=$folder/bin:$PATH
for ranks in ${RANKS:-2}; do
    echo "== $ranks ranks under MPICH"
    timeout --foreground --kill-after=10 30m bash scripts/launch.sh "$ranks" \
        python -m pytest -q -m mpi --timeout-method=thread -p no:cacheprovider </dev/null
done
