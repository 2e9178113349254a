#!/bin/bash
# One solve for each line of a list, as a job array:
#
#     sbatch --array=1-40 jobs/array.sbatch LIST FOLDER [ARGUMENTS FOR EVERY SOLVE]...
#
# A line holds arguments of `speden solve`: a pattern, some settings, or both. Put quotes round a
# path with spaces. Blank lines and those that start with # are not counted. Task N writes FOLDER/N.
# A task that runs out of time saves its state and puts itself back into the queue.
#
# With --hits, task N finds the hits of its line's run, and writes FOLDER/N.h5. One solve can wait for all:
#
#     hits=$(sbatch --parsable --array=1-40 jobs/array.sbatch --hits runs.txt hits --size 30nm)
#     sbatch --dependency=afterok:"${hits%;*}" jobs/many_nodes.sbatch hits/{1..40}.h5 --out result

#SBATCH --job-name=speden
#SBATCH --output=slurm-%A_%a.out
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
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

refuse() {
    echo "error: $*" >&2
    exit 2
}

task=${SLURM_ARRAY_TASK_ID:-0}
command=solve ending=
if [[ ${1:-} == --hits ]]; then
    command=hits ending=.h5
    shift
fi
(($# >= 2 && task >= 1)) || refuse "submit as: sbatch --array=1-N array.sbatch [--hits] LIST FOLDER [ARGUMENT]..."
list=$1 folder=$2
shift 2
[[ -f $list && -r $list ]] || refuse "cannot read the list $list."
mapfile -t lines < <(sed -e $'1s/^\xef\xbb\xbf//' -e $'s/\r$//' -e '/^[[:space:]]*#/d' -e '/^[[:space:]]*$/d' -- "$list")
((task <= ${#lines[@]})) || refuse "$list has ${#lines[@]} lines, so there is no task $task."
# xargs splits at spaces and honours quotes; unlike the shell, it runs nothing that a line holds.
split=$(xargs printf '%s\n' <<<"${lines[task - 1]}") || refuse "a quote is not closed in $list: ${lines[task - 1]}"
mapfile -t words <<<"$split"
echo "Task $task: ${lines[task - 1]}"
out=$folder/$task$ending
if [[ $command == hits && -e $out && " $* " != *" --overwrite "* ]]; then
    echo "$out is there already, and is kept. To replace it, give --overwrite."
    exit 0
fi
mkdir -p -- "$folder" || refuse "cannot make the folder $folder."

# USR1 warns of the time limit; TERM comes with scancel or pre-emption. On both, the solver saves its state.
warned=0
trap 'kill -USR1 "${!:-}" 2>/dev/null || true; warned=1' USR1
trap 'kill -USR1 "${!:-}" 2>/dev/null || true' TERM
# The solver runs in the background because a shell runs no trap while it waits for a command.
"${launcher[@]}" "$speden" "$command" --resume "$@" --out "$out" "${words[@]}" &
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
