"""The output folder, which one job at a time may write.

A job's claim is a small file that it touches every few seconds. File locks are not used: some
file systems have none, some keep them to one node, and some never free those of a lost node.
"""

import json
import logging
import os
import random
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from speden_hpc.base.atomic_write import draft_of, whole_file
from speden_hpc.base.errors import InputError, SpedenError
from speden_hpc.parallel.files.slab_hdf5 import write_slabs
from speden_hpc.parallel.team import Team

log = logging.getLogger("speden")

PREFIX = ".speden-claim-"
BEAT_SECONDS = 2.0
SILENCE_SECONDS = 60.0
"""A claim from another machine that has not been touched for this long is a dead job's."""
DYING_SECONDS = 5.0
"""The ranks of a killed `mpirun` outlive it by a moment, so a living process is given this long to go."""
TRIAL = "trial.h5"
OUTPUT_NAMES = (
    r"hits\.(h5|html)",
    r"run-\d+\.cxi",
    r"(density|phase|filtered|alternative|uncertainty|difference|half_map_[12])\.mrc",
    r"(crystal_support|unwrapped_phase|displacement|strain|d_spacing)\.mrc",
    r"(displacement|strain|rotation)_([xyz123]{1,2}|difference)\.mrc",
    r"result\.cxi|report\.html|shots\.csv|run\.toml|summary\.json|crystal\.vti|checkpoint(\.previous)?\.h5",
    r"curves\.csv|methods\.txt",
    r"shots\.cxi|photons\.emc|detector\.h5|orientations\.txt|truth(-\d+)?\.npz|solve\.args",
    re.escape(TRIAL),
)
"""What a run or a simulation writes in its folder. Other programs, too, name unfinished files `.part`."""
OWN_DRAFT = re.compile(rf"\.+({'|'.join(OUTPUT_NAMES)})(\.part|(\.part)?\.[0-9a-f]{{8}}\.part([-.].*)?)")
"""A draft of `whole_file`; or one of `write_slabs`, or a lock file that MPI-IO put beside that."""

_held: dict[Path, Path] = {}


@dataclass(frozen=True)
class _Holder:
    """The first rank of the job that made a claim."""

    host: str
    kernel: str
    """Equal for two processes only if they can see each other's process ids."""
    pid: int
    born: str | None
    job: str
    restarts: int

    @staticmethod
    def me() -> "_Holder":
        try:
            kernel = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
        except OSError:
            kernel = ""
        return _Holder(
            host=socket.gethostname(),
            kernel=kernel,
            pid=os.getpid(),
            born=_birth(os.getpid()),
            job=f"{os.environ.get('SLURM_JOB_ID', '')} {os.environ.get('SLURM_CLUSTER_NAME', '')}".strip(),
            restarts=int(os.environ.get("SLURM_RESTART_COUNT") or 0),
        )

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}" + (f", SLURM job {self.job}" if self.job else "")


@contextmanager
def claimed(team: Team, folder: Path) -> Iterator[None]:
    """Create `folder`, keep other jobs out of it, and prove that all ranks can write there.

    Entering is collective; leaving is not.
    """
    with ExitStack() as stack:
        team.on_root(lambda: stack.enter_context(_claim(folder)))
        trial = draft_of(folder / TRIAL)
        try:
            write_slabs(team, trial, lambda file: None, {"ranks": np.array([team.rank])})
        except SpedenError as error:
            raise InputError(str(error).replace(str(trial), f"in the folder {folder}")) from error
        team.on_root(trial.unlink)
        yield


def check_claim(folder: Path) -> None:
    """Raise if this process had claimed `folder` and was taken for dead, as after a long suspension."""
    claim = _held.get(folder.resolve())
    if claim is not None and not claim.exists():
        raise SpedenError(
            f"this job has lost its claim on {folder}: the folder was removed, or another job took it over.\n"
            "Nothing more is written. If no other job is running there, carry on with --resume."
        )


@contextmanager
def _claim(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        claim = _win(folder.resolve())
    except (OSError, SpedenError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        reason = "it is a file" if isinstance(cause, FileExistsError) else cause.strerror
        raise InputError(
            f"cannot write in the folder {folder}: {reason}.\nChoose another with --out."
        ) from error
    done = threading.Event()

    def beat() -> None:
        while not done.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(claim)

    threading.Thread(target=beat, name="speden claim", daemon=True).start()
    _held[claim.parent] = claim
    try:
        for draft in folder.glob(".*.part*"):
            if OWN_DRAFT.fullmatch(draft.name):
                with suppress(OSError):
                    draft.unlink()
        yield
    finally:
        done.set()
        del _held[claim.parent]
        with suppress(OSError):
            claim.unlink()


def _win(folder: Path) -> Path:
    """Add a claim and keep it if it is the only one. Two jobs that meet both withdraw and try again."""
    mine = folder / (PREFIX + secrets.token_hex(8))
    while True:
        for other in folder.glob(PREFIX + "*"):
            _outlast(other, clock=draft_of(mine))
            other.unlink(missing_ok=True)
        with whole_file(mine) as draft:
            draft.write_text(json.dumps(asdict(_Holder.me())))
        if list(folder.glob(PREFIX + "*")) == [mine]:
            return mine
        mine.unlink(missing_ok=True)
        time.sleep(random.SystemRandom().uniform(0.05, 0.5))


def _outlast(claim: Path, clock: Path) -> None:
    """Return once the job that made `claim` is known to be gone; raise if it is alive."""
    me, holder = _Holder.me(), _holder_of(claim)
    if holder and me.job and holder.job == me.job and holder.restarts < me.restarts:
        return
    if holder and me.kernel and holder.kernel == me.kernel:
        deadline = time.monotonic() + DYING_SECONDS
        while claim.exists() and _birth(holder.pid) == holder.born:
            if time.monotonic() > deadline:
                raise _in_use(claim, holder)
            time.sleep(0.05)
        return
    touched = _touched(claim)
    if touched is None:
        return
    clock.touch()  # the file server's time, which need not be this node's
    silence = max(0.0, clock.stat().st_mtime - touched)
    clock.unlink()
    if silence > SILENCE_SECONDS:
        return
    log.warning("waiting up to %.0f s to see if a job still writes %s.", SILENCE_SECONDS, claim.parent)
    deadline = time.monotonic() + SILENCE_SECONDS - silence
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        latest = _touched(claim)
        if latest is None:
            return
        if latest != touched:
            raise _in_use(claim, holder)


def _in_use(claim: Path, holder: _Holder | None) -> InputError:
    return InputError(
        f"another job ({holder or 'unknown'}) is writing the folder {claim.parent}.\n"
        "Wait for it, stop it, or choose another folder with --out."
    )


def _holder_of(claim: Path) -> _Holder | None:
    try:
        stored = json.loads(claim.read_text())
        return _Holder(**{field.name: stored[field.name] for field in fields(_Holder)})
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _touched(claim: Path) -> float | None:
    try:
        with claim.open("rb") as file:  # opening makes NFS ask the server
            return os.fstat(file.fileno()).st_mtime
    except PermissionError:
        return claim.stat().st_mtime
    except OSError:
        return None


def _birth(pid: int) -> str | None:
    """When a living process started, which tells it from a later one with the same id."""
    try:
        status = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if status[0] in "ZX" else status[19]
