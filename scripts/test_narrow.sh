#!/usr/bin/env bash
# Usage: test_narrow.sh [PYTEST ARGUMENT]...
# The tests with Numba, NumPy and OpenBLAS held to AVX2, and then to plain x86-64. Each rounds differently.
# LEVELS=avx2 or LEVELS=plain runs one of them.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $(uname -m) != x86_64 ]]; then
    echo "This processor is not x86-64, so it has no narrower vectors to be held to. Run make test." >&2
    exit 2
fi

# NumPy's names for its optional instruction sets change between releases, so it is asked for them.
numpy_features() {
    .venv/bin/python -c '
import re, sys
from numpy._core._multiarray_umath import __cpu_dispatch__
print(*(name for name in __cpu_dispatch__ if re.search(sys.argv[1], name)))' "$1"
}

for level in ${LEVELS:-avx2 plain}; do
    case $level in
    avx2) numba=haswell openblas=Haswell beyond='AVX512|V4' ;;
    plain) numba=x86-64 openblas=Prescott beyond=. ;;
    *)
        echo "LEVELS names $level. Give avx2, plain or both." >&2
        exit 2
        ;;
    esac
    echo "==== held to $level"
    # With no list of features, Numba takes those of the named processor and not this one's.
    NUMBA_CPU_NAME=$numba NUMBA_CPU_FEATURES='' OPENBLAS_CORETYPE=$openblas \
        NPY_DISABLE_CPU_FEATURES=$(numpy_features "$beyond") bash scripts/test.sh "$@"
done
