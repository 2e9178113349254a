"""Default solves of single CCD frames of solid particles, scored against their true projections."""

import argparse
import time
from dataclasses import dataclass, replace

import timing  # noqa: F401  (first: it sets the threads before NumPy loads)

# isort: split
import numpy as np

from speden_hpc import Frames, solve
from speden_hpc.particle.structure_factors import structure_factors
from speden_hpc.simulate import flaws, solids

SIDE = 160
ACROSS = 20
"""Pixels of the map across one particle, so that the frame has 8 pixels to a Shannon pixel."""
PIXEL = solids.DIAMETER / ACROSS
GAIN, READ_NOISE = 35.0, 11.0
SHELLS = 6
S_MAX = 0.4
"""In 1/pixel, of the Fourier ring correlation."""


@dataclass(frozen=True)
class Case:
    particle: str
    beamstop: float = 1.5
    """Its radius, in Shannon pixels of one particle."""
    photons: float = 1e6
    stray: float = 0.05
    """As a share of the photons."""
    size: float = 1.1
    """What the solver is told, over the true size."""


CASES = [
    Case("virus"),
    Case("crystal"),
    Case("pair"),
    Case("shell"),
    Case("virus", stray=0),
    Case("crystal", stray=0.3),
    Case("crystal", size=1.8),
    Case("virus", photons=2e4),
    Case("virus", beamstop=2.5),
    Case("crystal", beamstop=4),
]


def particle(name, seed):
    """Its atoms, and its size in diameters."""
    atoms = (solids.crystal if name == "crystal" else solids.virus)(seed)
    if name == "shell":
        outer = np.linalg.norm(atoms.positions, axis=1) > 0.33 * solids.DIAMETER
        return replace(atoms, occupancies=atoms.occupancies * outer), 1.0
    if name == "pair":
        apart = 0.42 * solids.DIAMETER * np.array([np.cos(seed + 1), np.sin(seed + 1), 0])
        doubled = {key: np.tile(getattr(atoms, key), 2) for key in ("kinds", "b_factors", "occupancies")}
        positions = np.r_[atoms.positions + apart, 0.8 * atoms.positions - 0.8 * apart]
        return replace(atoms, positions=positions, **doubled), 1.7
    return atoms, 1.0


def frame_and_truth(case, atoms, seed):
    """In detector units, with NaN behind the beamstop and in a gap; and the projection, in pixels."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE)) - SIDE // 2
    vectors = np.stack([x, y, 0 * x], axis=-1).reshape(-1, 3) / (SIDE * PIXEL)
    factors = structure_factors(atoms, vectors).reshape(SIDE, SIDE)
    seen = (np.hypot(x, y) > case.beamstop * SIDE / ACROSS) & (np.abs(y - 4) > 1)
    signal = np.abs(factors) ** 2 * seen
    stray = flaws.stray_light(vectors, np.ones(len(vectors)), rng).reshape(SIDE, SIDE) * seen
    photons = rng.poisson(case.photons * (signal / signal.sum() + case.stray * stray / stray.sum()))
    offsets = np.kron(rng.uniform(0, GAIN, (2, 2)), np.ones((SIDE // 2, SIDE // 2)))
    frame = GAIN * photons + offsets + READ_NOISE * rng.normal(size=photons.shape)
    truth = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(factors))).real
    return np.where(seen, frame, np.nan), truth.T


def radii(image, step):
    """The principal r.m.s. radii of what lies above 15 % of the peak."""
    weights = np.where(image > 0.15 * image.max(), image, 0).ravel()
    places = np.indices(image.shape).reshape(2, -1) * step
    return np.sqrt(np.linalg.eigvalsh(np.cov(places, aweights=weights)))


def mean_frc(image, step, truth):
    """With the centres of mass at one place, in the better hand."""
    s = (np.indices((81, 81)).reshape(2, -1).T - 40) * S_MAX / 40
    lengths = np.hypot(*s.T)
    used = (lengths > 0) & (lengths < S_MAX)
    rings = (lengths[used] * SHELLS / S_MAX).astype(int)

    def transform(values, spacing):
        waves = []
        for axis, length in enumerate(values.shape):
            places = np.arange(length) * spacing
            places -= np.average(places, weights=values.sum(1 - axis))
            waves.append(np.exp(2j * np.pi * np.outer(s[used, axis], places)))
        return ((waves[0] @ values) * waves[1]).sum(1)

    def sums(one, other):
        return np.bincount(rings, (one * other.conj()).real)

    found, true = transform(image, step), transform(truth, 1.0)
    norm = np.sqrt(sums(found, found) * sums(true, true))
    return max((sums(hand, true) / norm).mean() for hand in (found, found.conj()))


def row(case, seed):
    atoms, diameters = particle(case.particle, seed)
    frame, truth = frame_and_truth(case, atoms, seed)
    started = time.process_time()
    result = solve(Frames(frame), size=case.size * diameters * ACROSS, settings={"seed": seed}, quiet=True)
    seconds = time.process_time() - started
    image, step, summary = result.density[:, :, 0], result.voxel[0], result.summary
    error = np.abs(radii(image, step) / radii(truth, 1.0) - 1).max()
    changes = [f"{key} {value:g}" for key, value in vars(case).items() if value != getattr(Case, key, value)]
    return (
        f"| {', '.join([case.particle, *changes])} | {summary['prior']} | {summary['open_modes']} | "
        f"{100 * error:.0f} % | {mean_frc(image, step, truth):.2f} | {summary['verdict']} | {seconds:.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="by number, from 0")
    args = parser.parse_args()
    print("| Case | Prior | Open modes | Error of the radii | Mean FRC | Verdict | CPU, s |")
    print("|---|---|---|---|---|---|---|")
    for number in args.cases:
        print(row(CASES[number], args.seed), flush=True)


if __name__ == "__main__":
    main()
