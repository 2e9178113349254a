import pytest

from speden_hpc.parallel.launcher import launch

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
STEP = ALLOCATION | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        pytest.param({}, None, id="a plain command"),
        pytest.param(ALLOCATION, None, id="a plain command in a batch script"),
        pytest.param(STEP | {"SLURM_PTY_PORT": "1"}, None, id="typed after srun --pty"),
        pytest.param(STEP | {"SLURM_STEP_ID": "4294967290"}, None, id="typed after salloc"),
        pytest.param(STEP, (3, 4), id="srun"),
        pytest.param(STEP | {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "8"}, (5, 8), id="mpirun"),
        pytest.param({"PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2), id="MPICH"),
        pytest.param({"PMIX_RANK": "2"}, (2, 3), id="a rank and no size"),
    ],
)
def test_rank_and_size_are_read_from_the_launchers_variables(variables, expected):
    started = launch(variables)
    assert (started and (started.rank, started.size)) == expected
