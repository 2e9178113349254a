#!/bin/bash
# From raw hits to a map: orient the shots, phase them and validate the result. The arguments are those of
# `speden solve`:
#
#     sbatch jobs/raw_hits.sbatch hits.cxi --size 30nm --out result
#
# Any orientations in the files are ignored. Orienting splits the shots over the ranks, so add nodes for
# more shots; `speden plan` gives the memory. If the time runs out, the job saves its state, even while it
# is orienting, and puts itself back into the queue.

#SBATCH --job-name=speden
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# ======== Your site: nothing below this block should need a change ========
##SBATCH --account=my-account
##SBATCH --partition=my-partition
# module load openmpi fftw hdf5
speden=${SPEDEN:-$PWD/.venv/bin/speden}
launcher=(srun --kill-on-bad-exit=0 --wait=60) # add --mpi=pmix if need be, or use (mpirun)
most_requeues=20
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
"${launcher[@]}" "$speden" solve --resume --orientations find "$@" &
solver=$!
while kill -0 "$solver" 2>/dev/null; do
    wait "$solver" || true # a trap ends the wait early
done
wait "$solver" && status=0 || status=$?

# A warning that comes while the ranks are still starting kills them, and nothing is lost.
if ((warned && status > 128)); then status=75; fi
if ((warned && status == 75)); then
    if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
        echo "The time is nearly up. The job goes back into the queue, to carry on from its checkpoint."
        # An array's last task has the id of the whole array, so a task is named by its index.
        scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
    else
        echo "The job has been requeued $most_requeues times. Submit it again to carry on." >&2
    fi
fi
exit "$status"
