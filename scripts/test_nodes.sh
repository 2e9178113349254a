#!/usr/bin/env bash
# Usage: test_nodes.sh [PYTEST ARGUMENT]...
# Run jobs over TCP between nodes that are namespaces of this machine. The tests make and remove the nodes.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/packages.sh

if [[ $(id -u) != 0 ]]; then
    echo "error: only root can make the nodes' namespaces. Run: sudo bash scripts/test_nodes.sh" >&2
    exit 1
fi

export PATH=$PATH:/usr/sbin
packages=(slurmctld slurmd slurm-client iproute2 procps)
if ! { have slurmctld && have slurmd && have sbatch && have ip && have pgrep; } &&
    ! install_packages "${packages[@]}"; then
    echo "error: SLURM, ip or pgrep is missing. On Debian: apt-get install ${packages[*]}" >&2
    exit 1
fi
# -rP prints each test's scores and times.
exec .venv/bin/python -m pytest -q -rfEP --nodes tests/jobs/test_nodes.py "$@"
