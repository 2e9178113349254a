#!/usr/bin/env bash
# Usage: test.sh [PYTEST ARGUMENT]...
# All tests on one process each, then those marked `mpi` on 2, 3 and 5 ranks.
# pytest limits the time of each test; `timeout` also catches a hang outside any.
set -euo pipefail
cd "$(dirname "$0")/.."

pytest=(.venv/bin/python -m pytest -q)
has_arguments=$#
none_selected=5 # pytest's status

pass() {
    echo "== $1"
    timeout --foreground --kill-after=10 15m "${@:2}" || {
        local status=$?
        ((status == none_selected && has_arguments)) || exit "$status"
    }
}

# Where PYTHONDONTWRITEBYTECODE is set, each of the tests' many processes would compile the source again.
.venv/bin/python -m compileall -q speden_hpc

pass "one process, side by side" \
    "${pytest[@]}" -m "not whole_jobs" --numprocesses=logical --maxprocesses=4 --dist=worksteal "$@"
# Ranks wait for each other, so beside a busy worker they run several times slower.
pass "whole jobs, in turn" "${pytest[@]}" -m whole_jobs "$@"
for ranks in 2 3 5; do
    # A rank that waits inside MPI never sees a signal, so a thread keeps the time.
    pass "$ranks ranks" bash scripts/launch.sh "$ranks" \
        "${pytest[@]}" -m mpi --timeout-method=thread -p no:cacheprovider "$@" </dev/null
done
