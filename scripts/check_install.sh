#!/usr/bin/env bash
# Install the last commit as a user would, from a wheel and from a git URL, each in a new environment
# outside the checkout. Solve a recorded run of two classes with wheels alone on one process,
# then with the mpi extra on two ranks.
set -euo pipefail
cd "$(dirname "$0")/.."

checkout=$PWD
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

# Usage: solve_and_check RANKS [LAUNCHER]...
solve_and_check() {
    local ranks=$1 arguments class
    shift
    mapfile -t arguments < <(xargs printf '%s\n' <shots/solve.args)
    "$@" env/bin/speden doctor
    "$@" env/bin/speden solve "${arguments[@]}" --out "on-$ranks"
    test -s "on-$ranks/report.html"
    for class in 1 2; do
        env/bin/speden compare "on-$ranks/class-$class/density.mrc" "shots/truth-$class.npz" --json
    done >compared.json
    env/bin/python - "$ranks" <<'PYTHON'
import json, sys
ranks = int(sys.argv[1])
fsc = min(json.loads(line)["mean_fsc"] for line in open("compared.json"))
used = json.load(open(f"on-{ranks}/summary.json"))["ranks"]
print(f"lowest mean FSC {fsc:.3f} on {used} rank(s)")
sys.exit(used != ranks or not fsc >= 0.9)
PYTHON
}

# Usage: check NAME URL
check() (
    mkdir "$1" && cd "$1"
    "$python" -m venv env
    local pip=(env/bin/python -m pip --quiet --disable-pip-version-check)

    echo "== $1: wheels alone, with MPI hidden, on one process"
    "${pip[@]}" install --only-binary=:all: --no-binary=speden-hpc "$2"
    env/bin/speden simulate chain:100:1=0.65 chain:100:1^60=0.35 --resolution 5 --shots 800 --photons 2e4 \
        --blanks 0.3 --background 0.01 --gain 30 --beamstop 0.6 --fluence-spread 0.4 --unoriented --out shots
    MPI4PY_LIBMPI=$scratch/no-such-library solve_and_check 1

    echo "== $1: with the mpi extra, on two ranks"
    "${pip[@]}" install "speden-hpc[mpi] @ $2"
    solve_and_check 2 bash "$checkout/scripts/launch.sh" 2
)

# A clone, so that the wheel holds nothing uncommitted and the build leaves nothing behind.
git clone --quiet "$checkout" clone
"$checkout/.venv/bin/python" -m pip --quiet --disable-pip-version-check wheel --no-deps --wheel-dir dist ./clone
wheels=("$scratch"/dist/*.whl)
check wheel "file://${wheels[0]}"
check git "git+file://localhost$scratch/clone" # with an extra, pip wants a host in the URL
echo "Both installs work."
