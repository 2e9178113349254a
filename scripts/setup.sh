#!/usr/bin/env bash
# Usage: setup.sh [EXTRA]...
# Build .venv with MPI, FFTW and parallel HDF5, and the named extras of pyproject.toml.
# Only what is missing is done. docs/install.md lists the variables that point to a site's libraries.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/packages.sh

python=${PYTHON:-python3}
mpicc=${MPICC:-mpicc}
venv_python=$PWD/.venv/bin/python
build_flags="-g0 -Wno-error=incompatible-pointer-types" # an error from GCC 14 on
stamps=.venv/speden-setup
edition=$( (pwd && cat pyproject.toml scripts/setup.sh) | cksum)

fail() {
    printf 'error: %s\n' "$1" >&2
    printf '       %s\n' "${@:2}" >&2
    exit 1
}

pip() {
    "$venv_python" -m pip --quiet --quiet --disable-pip-version-check "$@"
}

# Run Python in .venv as a test, without starting MPI: login nodes often forbid that.
works() {
    MPI4PY_RC_INITIALIZE=0 "$venv_python" -c "$1" >/dev/null 2>&1
}

has_fftw() {
    [[ -n ${FFTW_DIR:-}${FFTW_ROOT:-}${FFTW_LIBRARY_DIR:-} ]] || pkg-config --exists fftw3 fftw3f 2>/dev/null
}

# Print the assignment that leads h5py's build to a parallel HDF5.
parallel_hdf5() {
    local variable name
    for variable in HDF5_DIR HDF5_ROOT; do
        if grep -qs 'define H5_HAVE_PARALLEL 1' "${!variable:-/nonexistent}"/include/H5pubconf*.h; then
            echo "HDF5_DIR=${!variable}" && return
        fi
    done
    if [[ $("$mpicc" --showme:version 2>&1) == *'Open MPI'* ]]; then name=hdf5-openmpi; else name=hdf5-mpich; fi
    for name in ${HDF5_PKGCONFIG_NAME:-} "$name"; do
        if pkg-config --exists "$name" 2>/dev/null; then
            echo "HDF5_PKGCONFIG_NAME=$name" && return
        fi
    done
    return 1
}

# Print the Debian packages that would supply what a build cannot do without.
missing_packages() {
    have cc || echo build-essential
    have "$mpicc" || echo openmpi-bin libopenmpi-dev
    has_fftw || echo pkg-config libfftw3-dev
    "$python" -c 'import ensurepip' 2>/dev/null || echo python3-venv
    "$python" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
        echo python3-dev
}

prepare_system() {
    local packages
    read -r -d '' -a packages < <(missing_packages) || true
    # Debian's HDF5 fits Debian's Open MPI, and no MPI that a site has built.
    if ! parallel_hdf5 >/dev/null && { ! have "$mpicc" || [[ $(readlink -f "$(command -v "$mpicc")") == /usr/bin/opal_wrapper ]]; }; then
        packages+=(pkg-config libhdf5-openmpi-dev)
    fi
    ((${#packages[@]} == 0)) || install_packages "${packages[@]}" || true
    read -r -d '' -a packages < <(missing_packages) || true
    ((${#packages[@]} == 0)) || fail "the build needs a C compiler, MPI, FFTW and Python's headers, and some are missing." \
        "On Debian or Ubuntu, as root: apt-get install ${packages[*]} libhdf5-openmpi-dev" \
        "On a cluster, load its MPI, FFTW and parallel HDF5 modules, and set FFTW_DIR and HDF5_DIR." \
        "For one process, \`pip install .\` needs none of these. See docs/install.md."
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "SPEDEN needs Python 3.11 or later, and $python is $("$python" --version)." \
            "Load a newer one, or name it: make setup PYTHON=python3.12"
}

prepare_builds() {
    echo "Preparing .venv"
    works 'import pip' || "$python" -m venv .venv
    # The builds below use this environment's tools, and h5py needs a recent setuptools.
    pip install --upgrade pip setuptools wheel
    # Numba comes now because it decides the version of NumPy that the builds see.
    pip install Cython pkgconfig numba 'mpi4py>=4.1'
    if ! works 'from mpi4py import MPI'; then
        echo "Building mpi4py with $mpicc"
        MPICC=$mpicc pip install --force-reinstall --no-cache-dir --no-binary=mpi4py mpi4py
    fi
}

# No cache: it could hold a build against another MPI.
build() {
    pip wheel --wheel-dir "$wheels" --no-deps --no-build-isolation --no-cache-dir --no-binary="$1" "$1"
}

build_h5py() {
    local location
    works 'import h5py; assert h5py.get_config().mpi' && return
    if ! location=$(parallel_hdf5); then
        echo "warning: no parallel HDF5 was found, so ranks will write in turn. See docs/install.md." >&2
        return
    fi
    echo "Building h5py against parallel HDF5, which takes a minute or two"
    (
        unset HDF5_DIR HDF5_PKGCONFIG_NAME # h5py accepts only one of them
        export "${location?}"
        # h5py only passes calls on to HDF5, and its default flags make the build several times longer.
        CFLAGS="${CFLAGS:-} -O0 $build_flags" CC=$mpicc HDF5_MPI=ON build h5py
    ) || echo "warning: h5py did not build against $location, so ranks will write in turn." >&2
}

build_mpi4py_fft() (
    works 'import mpi4py_fft' && return
    if [[ -z ${FFTW_DIR:-}${FFTW_ROOT:-}${FFTW_LIBRARY_DIR:-} ]]; then # it does not ask pkg-config itself
        FFTW_LIBRARY_DIR=$(pkg-config --variable=libdir fftw3)
        FFTW_INCLUDE_DIR=$(pkg-config --variable=includedir fftw3)
        export FFTW_LIBRARY_DIR FFTW_INCLUDE_DIR
    fi
    CFLAGS="${CFLAGS:-} -O1 $build_flags" build mpi4py-fft
)

# Install the clone with the named extras.
install_clone() {
    local extra
    pip install --editable ".${1:+[$(IFS=, && echo "$*")]}"
    for extra in "$@"; do mark_done "$extra"; done
}

build_stack() {
    prepare_system
    prepare_builds
    wheels=$(mktemp -d)
    trap 'wait; rm -rf "$wheels"' EXIT
    build_h5py &
    echo "Installing SPEDEN and its dependencies"
    install_clone "$@"
    build_mpi4py_fft || fail "mpi4py-fft did not build." "Set FFTW_DIR to the folder that holds FFTW's include/ and lib/."
    wait
    if compgen -G "$wheels/*.whl" >/dev/null; then
        pip install --no-deps --force-reinstall "$wheels"/*.whl
    fi
    MPI4PY_RC_INITIALIZE=0 "$venv_python" -c 'import h5py, mpi4py_fft, numba' ||
        fail "the libraries were built but do not load." "See docs/troubleshooting.md."
}

is_done() {
    [[ -f $stamps/$1 && $(<"$stamps/$1") == "$edition" ]]
}

mark_done() {
    mkdir -p "$stamps"
    echo "$edition" >"$stamps/$1"
}

if ! { is_done mpi && [[ -x $venv_python && -x .venv/bin/speden ]] && have "$mpicc"; }; then
    rm -rf "$stamps"
    build_stack "$@"
    mark_done mpi
    echo "Ready: .venv/bin/speden"
fi

extras=()
for extra in "$@"; do
    is_done "$extra" || extras+=("$extra")
done
if ((${#extras[@]})); then
    echo "Installing the extras: ${extras[*]}"
    install_clone "${extras[@]}"
fi
