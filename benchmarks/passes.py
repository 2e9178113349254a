"""Cost and gradient, and a search iteration, beside other libraries on one core."""

import contextlib
import io
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from timing import cubic_lattice, made_up_observations, seconds_of, side_by_side

from speden_hpc.cli.flags import settings_of
from speden_hpc.cli.main import parse
from speden_hpc.costs.likelihood import fit_to
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import BLOCK, Schedule, Search
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.inputs import open_inputs
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings

TOLERANCES = (5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)
SAME_ERROR = 1.5
"""A peer's error may be so much larger than ours. Errors come in steps, one for each width of kernel."""
CHECKED_POINTS = 1000


def _ducc(angles, shape, tolerance):
    import ducc0

    plan = ducc0.nufft.plan(nu2u=False, coord=angles, grid_shape=shape, epsilon=tolerance, nthreads=1)

    def forward(grid):
        return plan.u2nu(forward=False, grid=grid)

    def adjoint(values):
        return plan.nu2u(forward=True, points=values)

    return forward, adjoint


def _finufft(angles, shape, tolerance):
    import finufft

    plan = finufft.Plan(2, shape, isign=1, eps=tolerance, dtype="complex64", nthreads=1, upsampfac=2.0)
    plan.setpts(*np.ascontiguousarray(angles.T))
    return plan.execute, plan.execute_adjoint


def _in_pass_order(lattice, data):
    """The observations as our pass meets them: on one side of Friedel's law, and sorted by plane and row."""
    order = Sampler(Team(), lattice, data.vectors, np.float32).order
    vectors = data.vectors[order]
    vectors[vectors[:, 1] < 0] *= -1
    return replace(data.each(lambda column: column[order]), vectors=vectors)


def cost_and_gradient(words):
    """On made-up points, and on the observations that `speden solve` fits with the arguments `words`."""
    yield from _beside_libraries("5 million points", cubic_lattice(128), made_up_observations(5_000_000, 0.5))
    settings = settings_of(parse(["solve", *words]), Team())
    dataset = reduce(Team(), open_inputs(Team(), settings), settings)[0]
    lattice, data = choose_model(dataset, settings.model).lattice, dataset.pooled()
    data = replace(data, vectors=data.vectors * np.float32(lattice.step))
    title = f"the large job's {len(data) / 1e6:.1f} million observations"
    yield from _beside_libraries(title, replace(lattice, spacing=(1.0, 1.0, 1.0)), data)


def _beside_libraries(title, lattice, data):
    """All get the same unknowns and the same sorted points, and each peer is no more accurate than needed."""
    data = _in_pass_order(lattice, data)
    density = np.random.default_rng(1).standard_normal(lattice.zeros(Team(), "f4").shape, np.float32)
    grid = density[:, 0].astype(np.complex64)
    angles = 2 * np.pi * data.vectors
    amplitude = data.amplitude
    checked = slice(None, None, len(data) // CHECKED_POINTS)
    x, y, z = (
        np.exp(1j * np.outer(along, lattice.places(0)[0])) for along in angles[checked].T.astype(float)
    )
    exact = np.einsum("mi,mij,mj->m", x, np.tensordot(z, grid, (1, 2)), y)

    def error(values):
        return np.linalg.norm(values[checked] - exact) / np.linalg.norm(exact)

    def our_set_up():
        sampler = Sampler(Team(), lattice, data.vectors, np.float32)
        return sampler, fit_to(data, sampler, "amplitude", 0.0)

    sampler, fit = our_set_up()
    ours = error(sampler.sample(density))
    fit.evaluate(density, sampler.zeros())
    for name, planner in (("ducc0", _ducc), ("FINUFFT", _finufft)):
        for tolerance in TOLERANCES:
            their_set_up = partial(planner, angles, lattice.box, tolerance)
            forward, adjoint = their_set_up()
            if (theirs := error(forward(grid))) <= SAME_ERROR * ours:
                break

        def peer(forward=forward, adjoint=adjoint):
            values = forward(density[:, 0].astype(np.complex64))
            modulus = np.abs(values)
            weighted = data.weight * (modulus - amplitude)
            cost = 0.5 * weighted @ (modulus - amplitude)
            values *= weighted / modulus
            return cost, adjoint(values).real

        yield side_by_side(
            f"Cost and gradient on {title} beside {name} (errors {ours:.1e} and {theirs:.1e})",
            partial(seconds_of, lambda: fit.evaluate(density, sampler.zeros()), 3),
            partial(seconds_of, peer),
        )
        yield side_by_side(
            f"Set-up for those points beside {name}",
            partial(seconds_of, our_set_up),
            partial(seconds_of, their_set_up),
        )


def _cohere(amplitudes, folder, iterations):
    from cohere_core.controller.phasing import Rec

    np.save(folder / "data.npy", amplitudes)
    with contextlib.redirect_stdout(io.StringIO()):
        run = Rec({"algorithm_sequence": f"{iterations}*HIO"}, str(folder / "data.npy"), "np", debug=True)
        run.init_dev(-1)
        run.init_iter_loop()
        run.ds_image = run.ds_image.astype(np.complex64)
        return seconds_of(run.iterate) / iterations


def search_iteration(side=64):
    """Both get the intensities of a ball half as wide as the grid, so our cell is the size of that grid."""
    size = side // 2
    inside = np.linalg.norm(np.indices((size,) * 3) - (size - 1) / 2, axis=0) < size / 2
    particle = np.random.default_rng(0).random(inside.shape) * inside
    amplitudes = np.abs(np.fft.fftshift(np.fft.fftn(particle, (side,) * 3, (0, 1, 2)))).astype(np.float32)
    settings = load_settings([], {"size": size, "resolution": 2, "data.layout": "volume"})
    shots = shots_from_arrays(amplitudes**2, options=settings.data)
    dataset = reduce(Team(), shots, settings)[0]
    model = choose_model(dataset, settings.model)
    search = Search(Team(), model.lattice, dataset.pooled(), None, size, model.b_factor)
    schedule = Schedule.of(0, 0, 4 * BLOCK, True)
    state = search.run_block(schedule, search.begin(schedule), lambda: False)
    with tempfile.TemporaryDirectory() as folder:
        yield side_by_side(
            f"Phasing iteration on {side}³ intensities beside cohere's HIO",
            lambda: seconds_of(lambda: search.run_block(schedule, state, lambda: False)) / BLOCK,
            lambda: _cohere(amplitudes, Path(folder), 50),
        )
