import os

import h5py
import pytest

from speden_hpc.commands.doctor import examine
from speden_hpc.parallel import libraries
from speden_hpc.parallel.team import Team
from tests.support.commands import speden


@pytest.mark.parametrize("ranks", [1, 2])
def test_doctor_names_each_library_once_and_leaves_the_folder_empty(tmp_path, ranks):
    result = speden("doctor", tmp_path, ranks=ranks)
    assert result.returncode == 0, result.stderr
    topics = [line.split()[0] for line in result.stdout.splitlines()]
    for topic in ("MPI", "HDF5", "FFT", "Vectors", "Threads", "Kernels"):
        assert topics.count(topic) == 1
    assert f"{h5py.version.hdf5_version}, h5py {h5py.__version__}" in result.stdout
    assert ("through MPI-IO" in result.stdout) == (ranks > 1 and h5py.get_config().mpi)
    assert not list(tmp_path.iterdir())


def test_the_mpirun_of_another_mpi_is_a_fault(tmp_path):
    banner = "HYDRA build details:" if "Open MPI" in libraries.mpi_library() else "mpirun (Open MPI) 5.0.7"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    result = speden("doctor", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert result.returncode == 1
    assert f"{tmp_path}/mpirun belongs to another MPI" in result.stdout


def test_an_h5py_that_does_not_load_is_a_fault_and_no_traceback(tmp_path):
    (tmp_path / "h5py.py").write_text("raise ImportError('libhdf5.so.310: cannot open shared object file')")
    result = speden("doctor", tmp_path, PYTHONPATH=str(tmp_path))
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert "h5py does not load (libhdf5.so.310" in result.stdout


def test_what_only_slows_a_run_is_a_note(tmp_path):
    (tmp_path / "file").touch()
    result = speden(
        "doctor", NUMBA_CACHE_DIR=str(tmp_path / "file"), NUMBA_CPU_NAME="generic", OMP_NUM_THREADS="4096"
    )
    assert result.returncode == 0
    for advice in ("Set NUMBA_CACHE_DIR", "Unset NUMBA_CPU_NAME", "4096 were asked for"):
        assert advice in result.stdout


def test_a_plain_command_in_an_allocation_is_told_to_use_srun(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    (job,) = (finding for finding in examine(Team()) if finding.topic == "Job")
    assert ("8 tasks, start it with srun" in job.advice, job.fatal) == (True, False)


@pytest.mark.mpi
def test_a_missing_mpi_extra_is_a_fault_only_on_several_ranks(team, monkeypatch):
    monkeypatch.setattr(libraries, "fftw_precisions", lambda: None)
    (fft,) = (finding for finding in examine(team) if finding.topic == "FFT")
    assert (fft.fatal, ".[mpi]" in fft.advice) == (team.size > 1, True)


def test_two_mpi_libraries_in_one_process_are_a_fault(tmp_path, monkeypatch):
    names = ["/opt/a b/libmpi.so.12", "/usr/lib/libmpi.so.40.30", "/usr/lib/libmpi_cxx.so.40"]
    (tmp_path / "maps").write_text(
        "".join(f"7f00-7f10 r-xp 00000000 fe:00 12   {name}\n" for name in 2 * names)
    )
    files = libraries.loaded_mpi_files(tmp_path / "maps")
    assert files == names[:2]
    monkeypatch.setattr(libraries, "loaded_mpi_files", lambda: files)
    assert [finding.topic for finding in examine(Team()) if finding.fatal] == ["MPI"]
