#!/usr/bin/env bash
# Usage: test_slurm.sh [PYTEST ARGUMENT]...
# Install SLURM if it is missing, and run jobs under it. The tests start and stop the daemons.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/packages.sh

export PATH=$PATH:/usr/sbin
packages=(slurmctld slurmd slurm-client)
if ! { have slurmctld && have slurmd && have sbatch; } && ! install_packages "${packages[@]}"; then
    echo "error: SLURM is missing. On Debian, as root: apt-get install ${packages[*]}" >&2
    exit 1
fi
exec .venv/bin/python -m pytest -q --slurm tests/jobs "$@"
