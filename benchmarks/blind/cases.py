"""A small experiment for each seed, drawn over particles, doses, flaws and faults."""

import shlex
from dataclasses import dataclass, field, replace

import h5py
import numpy as np

from speden_hpc.commands.simulate import load_molecule, simulate, write_simulation
from speden_hpc.commands.simulate_scan import write_scan
from speden_hpc.parallel.team import Team
from speden_hpc.simulate.scan import ScanExperiment

KINDS = {"molecule": 0.5, "solid": 0.24, "pattern": 0.14, "scan": 0.12}
FLAWS = {
    "background": (0.1, 1.0),
    "angle_error": (1.0, 5.0),
    "misoriented": (0.05, 0.3),
    "junk": (0.05, 0.3),
    "size_spread": (0.01, 0.05),
    "centre_wander": (0.2, 0.7),
}
FLAW_CHANCE, UNORIENTED_CHANCE, WEDGE_CHANCE = 0.15, 0.3, 0.08
FAULTS = ("noise", "junk alone", "shuffled", "size", "background", "symmetry", "one view")
FAULT_EVERY = 5
"""Each fifth seed has the next fault planted, in shots that would otherwise solve."""
CAUSES = {
    "size": "size is too small",
    "background": "background",
    "symmetry": "symmetry",
    "one view": "too few views",
}
"""The words by which the first warning names a fault."""
ORIENTATIONS = "entry_1/sample_1/geometry_1/orientation"


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    particle: str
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
    fault = FAULTS[seed // FAULT_EVERY % len(FAULTS)] if seed % FAULT_EVERY == 0 else ""
    if fault and kind in ("pattern", "scan"):
        kind = "molecule"
    if kind == "scan":
        scan = {"photons": between(5e3, 1e7), "resolution": 400.0, "phase_rms": between(0.3, 1.5)}
        scan |= {"dislocation": bool(rng.random() < 0.3), "gap": int(rng.choice([0, 2])), "seed": seed}
        return Case(seed, kind, f"crystal:{seed}", scan)
    is_solid = kind == "solid" or (kind == "pattern" and rng.random() < 0.6)
    particle = (
        f"{rng.choice(['virus', 'crystal'])}:{seed}" if is_solid else f"chain:{between(50, 200):.0f}:{seed}"
    )
    experiment = {"resolution": 36.0 if is_solid else 3.2, "beamstop": between(0.4, 1.6), "seed": seed}
    b_factor = 0.0 if is_solid else between(10, 200)
    if kind == "pattern":
        experiment |= {"orientations": "pattern", "oversampling": 4, "photons": between(3e2, 5e6)}
        return Case(seed, kind, particle, experiment, b_factor)
    experiment |= {"gap": int(rng.choice([0, 2])), "fluence_spread": float(rng.choice([0, 0.5]))}
    if fault:
        experiment |= {"shots": round(between(60, 200)), "photons": between(3e3, 3e4)}
        return _with_fault(Case(seed, kind, particle, experiment, b_factor, fault), rng)
    shots = round(between(2, 400))
    experiment |= {"shots": shots, "photons": between(1e3, 2e6) / shots}
    if shots >= 30:
        experiment |= {flaw: between(*span) for flaw, span in FLAWS.items() if rng.random() < FLAW_CHANCE}
    if shots >= 60 and rng.random() < UNORIENTED_CHANCE:
        experiment |= {"unoriented": True, "angle_error": 0, "misoriented": 0}
    elif rng.random() < WEDGE_CHANCE:
        experiment |= {"orientations": "series", "wedge": between(20, 90)}
    return Case(seed, kind, particle, experiment, b_factor)


def _with_fault(case, rng):
    changes, flags = {
        "junk alone": ({"junk": 1}, []),
        "shuffled": ({"photons": 40, "shots": 400}, []),
        "background": ({"background": rng.uniform(0.3, 1)}, ["--set", "shots.background=false"]),
        "symmetry": ({}, ["--symmetry", str(rng.choice(["C3", "C4", "D2", "D3"]))]),
        "one view": ({"orientations": "series", "wedge": 178}, []),
    }.get(case.fault, ({}, []))
    if case.fault == "symmetry":  # the solids are nearly symmetric
        case = replace(case, kind="molecule", particle=f"chain:120:{case.seed}")
        changes = {"resolution": 3.2}
    return replace(case, experiment=case.experiment | changes, flags=flags)


def written(case, folder):
    """The arguments of `speden solve` for the case's shots."""
    if case.kind == "scan":
        return write_scan(Team(), case.particle, ScanExperiment(**case.experiment), folder, overwrite=True)
    atoms = load_molecule(case.particle)
    made = simulate(replace(atoms, b_factors=atoms.b_factors + case.b_factor), **case.experiment)
    words = write_simulation(Team(), made, folder, overwrite=True)
    rng = np.random.default_rng(case.seed)
    with h5py.File(words[0], "r+") as file:
        frames = file["entry_1/data_1/data"]
        if case.fault == "noise":
            frames[...] = rng.poisson(frames[...].mean(), frames.shape)
        if case.fault == "shuffled":
            file[ORIENTATIONS][...] = rng.permutation(file[ORIENTATIONS][...])
    if case.fault == "size":
        words += ["--size", str(made.setup.size / 2)]
    (folder / "solve.args").write_text(shlex.join([*words, *case.flags]) + "\n")
    return [*words, *case.flags]
