#!/usr/bin/env bash
# Usage: test.sh [PYTEST ARGUMENT]...
# All tests on one process, then those marked `mpi` on 2, 3 and 5 ranks.
# pytest limits the time of each test; `timeout` also catches a hang outside any.
set -euo pipefail
cd "$(dirname "$0")/.."

limit=(timeout --foreground --kill-after=10)
pytest=(.venv/bin/python -m pytest -q)

echo "== one process"
"${limit[@]}" 30m "${pytest[@]}" "$@"
for ranks in 2 3 5; do
    echo "== $ranks ranks"
    # A rank that waits inside MPI never sees a signal, so a thread keeps the time.
    "${limit[@]}" 15m bash scripts/launch.sh "$ranks" \
        "${pytest[@]}" -m mpi --timeout-method=thread -p no:cacheprovider "$@" </dev/null
done
