#!/usr/bin/env bash
# Hold the lower bounds in pyproject.toml to their word: install exactly those versions in a new
# environment, from wheels alone, and run the readers' tests and a small solve there.
# Use Python 3.11, since the oldest versions have no wheels for later ones.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/env"
python=$scratch/env/bin/python

"$python" - >"$scratch/oldest.txt" <<'PYTHON'
import tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
print(*(name.replace(">=", "==") for name in project["dependencies"]), sep="\n")
print(*project["optional-dependencies"]["test"], sep="\n")
PYTHON
"$python" -m pip --quiet --disable-pip-version-check install --no-compile --only-binary=:all: \
    --requirement "$scratch/oldest.txt"

export PYTHONPATH=$PWD
"$python" -m pytest --quiet tests/io
cd "$scratch"
"$python" -m speden_hpc simulate chain:300:1 --shots 16 --photons 1e6 --out shots
mapfile -t arguments < <(xargs printf '%s\n' <shots/solve.args)
"$python" -m speden_hpc solve "${arguments[@]}" --out solved
test -s solved/report.html
"$python" -m speden_hpc compare solved/density.mrc shots/truth.npz --json |
    "$python" -c 'import json, sys; sys.exit(not json.load(sys.stdin)["mean_fsc"] >= 0.9)'
echo "The oldest versions work."
