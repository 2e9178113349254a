#!/usr/bin/env bash
# Build Dragonfly, which `make bench` runs beside SPEDEN, into a folder of its own. It takes some minutes.
# It needs Open MPI with its parallel HDF5, as `make setup` installs them on Debian, and the GSL.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
. scripts/packages.sh

folder=${1:?give the folder to install into}
if [[ -d $folder/dragonfly ]]; then exit 0; fi

if ! have gsl-config && ! install_packages libgsl-dev; then
    echo "error: Dragonfly needs the GNU Scientific Library. On Debian, as root: apt-get install libgsl-dev" >&2
    exit 1
fi

# Its build does not look for MPI and HDF5, so the compiler is told where they are.
CPATH=$(pkg-config --cflags-only-I hdf5-openmpi ompi-c | sed -E 's/ *-I/:/g; s/^:| *$//g')
LIBRARY_PATH=$(pkg-config --libs-only-L hdf5-openmpi ompi-c | sed -E 's/ *-L/:/g; s/^:| *$//g')
export CPATH LIBRARY_PATH
.venv/bin/python -m pip install --no-deps --target "$folder" dragonfly-spi==0.1.0
