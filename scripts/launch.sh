#!/usr/bin/env bash
# Usage: launch.sh RANKS COMMAND...
# mpirun on this machine, whatever its number of cores, and as root in a container too.
set -euo pipefail

options=()
if grep -q 'Open MPI\|OpenRTE' <<<"$(mpirun --version 2>&1)"; then
    options=(--oversubscribe --bind-to none)
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_mpi_yield_when_idle=1
    export OMPI_MCA_btl_vader_single_copy_mechanism=none # containers forbid reading another process
fi
exec mpirun "${options[@]}" -n "$@"
