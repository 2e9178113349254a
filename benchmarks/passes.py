"""Cost and gradient, and a search iteration, beside other libraries on one core."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from timing import cubic_lattice, made_up_observations, seconds_of, side_by_side

from speden_hpc.costs.likelihood import fit_to
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.model.sampler import Sampler
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.admm import BLOCK, Schedule, Search
from speden_hpc.phasing.multistart import merged_for_search
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings

TOLERANCES = (1e-1, 3e-2, 1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)


def _ducc(angles, shape, tolerance):
    import ducc0

    plan = ducc0.nufft.plan(nu2u=False, coord=angles, grid_shape=shape, epsilon=tolerance, nthreads=1)
    return lambda grid: plan.u2nu(forward=False, grid=grid), lambda values: plan.nu2u(
        forward=True, points=values
    )


def _finufft(angles, shape, tolerance):
    import finufft

    options = {"eps": tolerance, "dtype": "complex64", "nthreads": 1}
    plans = finufft.Plan(2, shape, isign=1, **options), finufft.Plan(1, shape, isign=-1, **options)
    for plan in plans:
        plan.setpts(*np.ascontiguousarray(angles.T))
    return plans[0].execute, plans[1].execute


def cost_and_gradient(count=5_000_000, cell=128):
    """Each peer is planned beforehand, at the loosest tolerance that is as accurate as we are."""
    lattice, data = cubic_lattice(cell), made_up_observations(count, reach=0.5)
    density = np.random.default_rng(1).standard_normal(lattice.zeros(Team(), "f4").shape, np.float32)
    sampler, grid = Sampler(Team(), lattice, data.vectors, np.float32), density[:, 0].astype(np.complex64)
    fit, angles, amplitude = fit_to(data, sampler, "amplitude", 0.0), 2 * np.pi * data.vectors, data.amplitude
    x, y, z = (np.exp(1j * np.outer(along, lattice.places(0)[0])) for along in angles[:1000].T.astype(float))
    exact = np.einsum("mi,mij,mj->m", x, np.tensordot(z, grid, (1, 2)), y)

    def error(values):
        return np.linalg.norm(values[: len(exact)] - exact) / np.linalg.norm(exact)

    ours = error(sampler.sample(density))
    fit.evaluate(density, sampler.zeros())
    for name, planner in (("ducc0", _ducc), ("FINUFFT", _finufft)):
        for tolerance in TOLERANCES:
            forward, adjoint = planner(angles, lattice.box, tolerance)
            if (theirs := error(forward(grid))) <= 1.25 * ours:
                break

        def peer(forward=forward, adjoint=adjoint):
            values = forward(density[:, 0].astype(np.complex64))
            modulus = np.abs(values)
            pull = data.weight * (modulus - amplitude)
            cost = 0.5 * pull @ (modulus - amplitude)
            values *= pull / modulus
            return cost, adjoint(values).real

        yield side_by_side(
            f"Cost and gradient beside {name} (errors {ours:.1e} and {theirs:.1e})",
            lambda: seconds_of(lambda: fit.evaluate(density, sampler.zeros()), 3),
            lambda peer=peer: seconds_of(peer),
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


def search_iteration(side=96):
    """Both get the intensities of a particle a third as wide as the grid."""
    inside = np.linalg.norm(np.indices((side // 3,) * 3) - (side // 3 - 1) / 2, axis=0) < side / 6
    particle = np.random.default_rng(0).random(inside.shape) * inside
    amplitudes = np.abs(np.fft.fftshift(np.fft.fftn(particle, (side,) * 3, (0, 1, 2)))).astype(np.float32)
    settings = load_settings([], {"size": side / 3, "resolution": 2, "data.layout": "volume"})
    shots = shots_from_arrays(amplitudes**2, options=settings.data)
    dataset = reduce(Team(), shots, settings)
    model = choose_model(dataset, settings.model)
    for title, data in (
        ("as it runs", merged_for_search(dataset, model.lattice)),
        ("on every voxel", dataset.pooled()),
    ):
        search = Search(Team(), model.lattice, data, None, side / 3, model.b_factor)
        schedule = Schedule.of(0, 0, 4 * BLOCK, True)
        walk = search.run_block(schedule, search.begin(schedule), lambda: False)
        with tempfile.TemporaryDirectory() as folder:
            yield side_by_side(
                f"Search iteration {title} ({len(data):,} observations) beside cohere's HIO",
                lambda a=(schedule, walk), s=search: (
                    seconds_of(lambda: s.run_block(*a, lambda: False)) / BLOCK
                ),
                lambda: _cohere(amplitudes, Path(folder), 20),
            )
