"""The kernels that orient and fit shots, timed inside a whole job, beside the core's arithmetic peak."""

import contextlib
import io
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from unittest.mock import patch

from limits import arithmetic_peak

from speden_hpc.cli.main import main
from speden_hpc.intensity import cube, intensity
from speden_hpc.shots import newton
from speden_hpc.shots.rotations import search


@dataclass
class Timed:
    title: str
    caller: ModuleType
    name: str
    flops: Callable
    """Of one call, from its arguments. A fused multiply–add counts as two, and a logarithm as 30."""
    seconds: float = 0.0
    done: float = 0.0

    def in_place(self):
        kernel = getattr(self.caller, self.name)

        def timed(*arguments):
            is_loaded, started = bool(kernel.signatures), time.perf_counter()
            kernel(*arguments)
            if is_loaded:
                self.seconds += time.perf_counter() - started
                self.done += self.flops(*arguments)

        return patch.object(self.caller, self.name, timed)


def _correlating(model, data, starts, waves, scores):
    return len(data) * scores.shape[2] * (4 * model.shape[1] + 2 * waves.size)


def _climbing(table, vectors, rotations, *_):
    """For a bin: its place, the interpolation, the expectation, a logarithm, five slopes and 20 sums."""
    return len(rotations) * vectors.shape[1] * (24 + 23 + 14 + 34 + 45 + 60)


def _slicing(table, vectors, rotations, warps, slices):
    return slices.size * (24 + 14 + 9)


def _inserting(sums, vectors, rotations, slices):
    return slices.size * (24 + 11 + 32)


def shot_kernels(words, out):
    """In `speden solve` of raw hits with the arguments `words`. All their operands are in the caches."""
    kernels = [
        Timed("Shots against a grid of rotations", search, "correlate_rings", _correlating),
        Timed("Newton steps off that grid", newton, "likelihood_derivatives", _climbing),
        Timed("Slicing the intensity", intensity, "predict", _slicing),
        Timed("Inserting slices", cube, "insert_slices", _inserting),
    ]
    before = arithmetic_peak()
    with contextlib.ExitStack() as stack:
        for kernel in kernels:
            stack.enter_context(kernel.in_place())
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        if main(["solve", *words, "--out", str(out), "--overwrite"]):
            raise SystemExit("the solve failed.")
    peak = (before + arithmetic_peak()) / 2
    for kernel in kernels:
        rate = kernel.done / kernel.seconds
        share = f"{100 * rate / peak:.0f} % of {peak / 1e9:.0f} GFLOP/s"
        yield f"| {kernel.title} | {kernel.seconds:.1f} s | {share} |"
