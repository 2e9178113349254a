#!/usr/bin/env bash
# Usage: install_mpich.sh FOLDER
# Make the environment of configs/environment.yml in FOLDER, with the clone and what its tests need.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/packages.sh

folder=$(realpath --canonicalize-missing "${1:?give the folder to install into}")
stamp=$folder/speden-setup
edition=$( (pwd && cat pyproject.toml configs/environment.yml) | cksum)
if [[ -f $stamp && $(<"$stamp") == "$edition" ]]; then exit 0; fi

if [[ ! -x $folder/bin/mpirun ]] || ! cmp --silent configs/environment.yml "$folder/environment.yml"; then
    if have micromamba; then
        create=(micromamba create)
    elif have conda; then
        create=(conda env create)
    else
        echo "error: MPICH comes from conda-forge. Put micromamba or conda on the PATH." >&2
        exit 1
    fi
    echo "Installing MPICH and its parallel HDF5 in $folder"
    "${create[@]}" --yes --quiet --prefix "$folder" --file configs/environment.yml
    cp configs/environment.yml "$folder"
fi
"$folder/bin/python" -m pip --quiet --disable-pip-version-check install --no-compile --editable ".[test]"
echo "$edition" >"$stamp"
