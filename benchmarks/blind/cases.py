"""A small experiment for each seed, drawn over particles, doses, flaws and faults."""

import shlex
from dataclasses import dataclass, field, replace

import numpy as np
from faults import CAUSES, asked_for, plant
from scipy.spatial.transform import Rotation

from speden_hpc.commands.simulate import load_particle, write_simulation
from speden_hpc.commands.simulate_scan import write_files
from speden_hpc.parallel.team import Team
from speden_hpc.simulate.experiment import Experiment
from speden_hpc.simulate.scan import SIZE, ScanExperiment, simulate_scan
from speden_hpc.simulate.shots import Simulation

KINDS = {
    "molecule": 0.37,
    "solid": 0.13,
    "pattern": 0.17,
    "scan": 0.13,
    "recorded run": 0.07,
    "tilt series": 0.07,
    "mixture": 0.03,
    "peaks": 0.03,
}
FLAWS = {
    "background": (0.1, 1.0),
    "angle_error": (1.0, 5.0),
    "misoriented": (0.05, 0.3),
    "junk": (0.05, 0.3),
    "size_spread": (0.01, 0.05),
    "centre_wander": (0.2, 0.7),
}
FLAW_CHANCE, UNORIENTED_CHANCE = 0.15, 0.3
FADING_CHANCE = 0.7
"""Of a particle so blurred that its signal ends inside the data, though its shots are bright."""
FAULT_EVERY = 5
"""Each fifth seed has the next fault planted, in shots that would otherwise solve."""
MOUNTINGS = Rotation.from_euler("YZ", [(0, 0), (70, 0), (40, 75)], degrees=True).as_matrix()


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    particles: list
    experiment: dict
    b_factor: float = 0.0
    """Added to the particle's own, so that the signal can end inside the data."""
    fault: str = ""
    flags: list = field(default_factory=list)


def drawn(seed):
    rng = np.random.default_rng([seed, 15])

    def between(least, most):
        """Evenly in the logarithm."""
        return float(f"{np.exp(rng.uniform(np.log(least), np.log(most))):.3g}")

    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    fault = list(CAUSES)[seed // FAULT_EVERY % len(CAUSES)] if seed % FAULT_EVERY == 0 else ""
    if fault and (kind != "solid" or fault == "symmetry"):  # the solids are nearly symmetric
        kind = "molecule"
    if kind in ("scan", "peaks"):
        scan = {"photons": between(5e3, 1e7), "resolution": 400.0, "phase_rms": between(0.3, 1.5)}
        scan |= {"dislocation": bool(rng.random() < 0.3), "gap": int(rng.choice([0, 2])), "seed": seed}
        return Case(seed, kind, [f"crystal:{seed}"], scan)
    is_solid = kind == "solid" or (kind in ("pattern", "tilt series") and rng.random() < 0.6)
    particles = [
        f"{rng.choice(['virus', 'crystal'])}:{seed}" if is_solid else f"chain:{between(50, 200):.0f}:{seed}"
    ]
    experiment = {"resolution": 36.0 if is_solid else 3.2, "beamstop": between(0.4, 1.6), "seed": seed}
    fades = not fault and kind not in ("recorded run", "mixture") and rng.random() < FADING_CHANCE
    b_factor = between(120, 350) if fades else between(3, 60) * (not is_solid)
    case = Case(seed, kind, particles, experiment, b_factor * (experiment["resolution"] / 3.2) ** 2)
    dose = 20 if fades else 1
    if kind == "pattern":
        experiment |= {"orientations": "pattern", "oversampling": 4, "photons": dose * between(3e2, 5e6)}
        return case
    experiment |= {"gap": int(rng.choice([0, 2])), "fluence_spread": float(rng.choice([0, 0.5]))}
    if fault:
        changes, flags = asked_for(fault, rng)
        experiment |= {"shots": round(between(60, 200)), "photons": between(3e3, 3e4)} | changes
        return replace(case, fault=fault, flags=flags)
    if kind == "tilt series":
        experiment |= {"orientations": "series", "wedge": between(20, 90), "shots": round(between(20, 60))}
        experiment |= {"photons": between(1e2, 1e5), "fluence_spread": 0.1}
        experiment |= {"background": between(0.05, 0.5) * rng.integers(2), "centre_error": rng.random()}
    elif kind == "recorded run":
        experiment |= {"shots": round(between(600, 2000)), "photons": between(300, 5000), "unoriented": True}
        experiment |= {"runs": int(rng.integers(1, 4)), "blanks": rng.uniform(0.2, 0.7), "gain": 30.0}
        experiment |= {"junk": between(0.05, 0.5), "background": between(0.05, 0.6), "resolution": 4.0}
        experiment |= {"centre_error": 2 * rng.random(), "fluence_spread": 0.5}
    elif kind == "mixture":
        particles.append(f"{particles[0]}^{rng.integers(40, 90)}={between(0.3, 1)}")
        experiment |= {"shots": round(between(600, 1200)), "photons": between(500, 5000), "resolution": 4.0}
        experiment |= {"unoriented": bool(rng.integers(2))}
    else:
        shots = round(between(2, 400))
        experiment |= {"shots": shots, "photons": dose * between(1e3, 2e6) / shots}
        if shots >= 30:
            experiment |= {flaw: between(*span) for flaw, span in FLAWS.items() if rng.random() < FLAW_CHANCE}
        if shots >= 60 and rng.random() < UNORIENTED_CHANCE:
            experiment |= {"unoriented": True, "angle_error": 0, "misoriented": 0}
    return case


def written(case, folder):
    """The arguments of `speden solve` for the case, and the files of its truths."""
    words, truths = (_scans if case.kind in ("scan", "peaks") else _shots)(case, folder)
    (folder / "solve.args").write_text(shlex.join(words) + "\n")
    return words, truths


def _scans(case, folder):
    places = []
    for number, mounting in enumerate(MOUNTINGS[: 1 if case.kind == "scan" else None]):
        experiment = ScanExperiment(**case.experiment)
        experiment = replace(
            experiment, seed=case.seed + (number << 32), phase_rms=experiment.phase_rms / (1 + number / 2)
        )
        places.append(folder / f"peak-{number + 1}")
        places[-1].mkdir(parents=True, exist_ok=True)
        write_files(places[-1], simulate_scan(case.seed, experiment, mounting), experiment)
    flags = ["--bragg", "--size", f"{SIZE:g}", "--resolution", f"{experiment.resolution:g}"]
    return [*(str(place / "shots.cxi") for place in places), *flags], [k / "truth.npz" for k in places]


def _shots(case, folder):
    loaded = [load_particle(name) for name in case.particles]
    (first, _), *others = [(replace(k, b_factors=k.b_factors + case.b_factor), share) for k, share in loaded]
    made = Simulation(first, Experiment(**case.experiment), others)
    words = write_simulation(Team(), made, folder, overwrite=True)
    if case.fault:
        plant(case.fault, words[0], np.random.default_rng(case.seed))
    if case.fault == "size":
        words += ["--size", str(made.setup.size / np.random.default_rng(case.seed).uniform(2.5, 3.5))]
    return [*words, *case.flags], sorted(folder.glob("truth*.npz"))
