#!/bin/bash
# One solve on one node. The arguments are those of `speden solve`:
#
#     sbatch jobs/one_node.sbatch shots.cxi --size 60nm --out result
#
# If the time runs out, the job saves its state and ends with status 75. Submit it again to carry on.

#SBATCH --job-name=speden
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# ======== Your site: nothing below this block should need a change ========
##SBATCH --account=my-account
##SBATCH --partition=my-partition
# module load openmpi fftw hdf5
speden=${SPEDEN:-$PWD/.venv/bin/speden}
launcher=(srun --kill-on-bad-exit=0 --wait=60) # add --mpi=pmix if need be, or use (mpirun)
# ==========================================================================

set -euo pipefail
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # srun does not always inherit it
# A job that is submitted from an interactive shell inherits the binding of that shell to other CPUs.
if [[ -n ${SLURM_STEP_ID:-} ]]; then unset "${!SLURM_CPU_BIND@}"; fi

# USR1 warns of the time limit; TERM comes with scancel or pre-emption. On both, the solver saves its state.
warned=0
trap 'kill -USR1 "${!:-}" 2>/dev/null || true; warned=1' USR1
trap 'kill -USR1 "${!:-}" 2>/dev/null || true' TERM
# The solver runs in the background because a shell runs no trap while it waits for a command.
"${launcher[@]}" "$speden" solve --resume "$@" &
solver=$!
while kill -0 "$solver" 2>/dev/null; do
    wait "$solver" || true # a trap ends the wait early
done
wait "$solver" && status=0 || status=$?

# A warning that comes while the ranks are still starting kills them, and nothing is lost.
if ((warned && status > 128)); then status=75; fi
exit "$status"
