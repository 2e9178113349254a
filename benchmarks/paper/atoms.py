"""Experiments a to d, on molecules of 15 atoms. Each gives rows with one value for each molecule."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.paper.molecules import (
    ATOMS,
    EDGE,
    RESOLUTION,
    Case,
    Score,
    fractional_vectors,
    grid_vectors,
    pattern_vectors,
    score,
)
from speden_hpc.observations.completeness import completeness_of
from speden_hpc.parallel.team import Team

EMPTY = "empty-target.toml"
PHASES = "phase-extension.toml"
TARGETS = {"phase extension": PHASES, "empty target": EMPTY}
MISSING = (5, 10, 15)
PATTERNS = (1, 2, 3, 4, 6, 8, 16, 32)
SAMPLINGS = (0.5, 1, 3, 6)
"""Cells of the completeness across 1/16.8 Å. The paper prints the first."""
KNOWN = 8
NO_TARGET = {"prior.empty.strength": 0}
FINER = {"model.interpolation": "exact", "model.spacing": 0.5, "model.box": 2}

Rows = dict[str, list[Score]]


def cell_size(cases: list[Case]) -> Rows:
    """a: from the whole molecule, how far does the solution wander?"""
    rows: Rows = {}
    for case in cases:
        whole_indices = grid_vectors(np.full(3, EDGE))
        step = EDGE / 6
        places = np.clip(np.rint(case.atoms.positions / step), -3, 2) * step
        on_sites = replace(case, folder=case.folder / "on-sites", atoms=replace(case.atoms, positions=places))
        data = case.observed("fractional-3", fractional_vectors(3))
        tight = NO_TARGET | {"model.box": 1}
        found = {"the start, 3× cell": case.scored(EMPTY, data, ATOMS, **{"refine.iterations": 0})}
        for name, each in (("atoms on sites", on_sites), ("atoms anywhere", case)):
            found[f"1× cell, whole indices, {name}"] = each.scored(
                EMPTY, each.observed("integer-1", whole_indices, EDGE), ATOMS, **tight
            )
        for sampler in ("trilinear", "exact"):
            for cell in (1, 2, 3):
                empty = {"prior.empty.threshold": "auto", "prior.empty.fraction": 1 - cell**-3.0}
                values: dict[str, Any] = tight if cell == 1 else empty | {"prior.empty.strength": 1}
                values = values | {"model.box": cell, "model.interpolation": sampler}
                found[f"{cell}× cell, {sampler}"] = case.scored(EMPTY, data, ATOMS, **values)
        found["3× cell, trilinear, no target"] = case.scored(EMPTY, data, ATOMS, **NO_TARGET)
        _extend(rows, found)
    return rows


def few_observations(cases: list[Case]) -> Rows:
    """b: with 5 atoms missing, is the solution nearer to the truth or to its start?"""
    rows: Rows = {}
    for case in cases:
        for oversampling in (0.5, 0.75, 1, 1.5, 3):
            vectors = fractional_vectors(oversampling)
            count = int((np.linalg.norm(vectors, axis=1) <= 1 / RESOLUTION).sum())
            density, r_factor = case.solve(EMPTY, case.observed("few", vectors), 10)
            _extend(
                rows,
                {
                    f"{count} observations, against the {name}": score(density, atoms, r_factor)
                    for name, atoms in (("truth", case.atoms), ("start", case.atoms.subset(slice(10))))
                },
            )
    return rows


def missing_atoms(cases: list[Case], missing: tuple[int, ...] = MISSING) -> Rows:
    """c."""
    data = [case.observed("fractional-3", fractional_vectors(3)) for case in cases]
    return {
        f"{name}, {count} missing": [
            case.scored(run_file, listed, ATOMS - count) for case, listed in zip(cases, data, strict=True)
        ]
        for name, run_file in TARGETS.items()
        for count in missing
    }


def weaker_phase_extension(cases: list[Case]) -> Rows:
    """c: with λ = 1 and no atom known, from an empty box and from the target itself, as EDEN starts."""
    data = [case.observed("fractional-3", fractional_vectors(3)) for case in cases]
    weak = {"prior.low_resolution.strength": 1}
    starts = {"15 missing": (0, weak), "from the 10 Å model": (ATOMS, weak | {"prior.start_resolution": 10})}
    return {
        f"phase extension at λ = 1, {name}": [
            case.scored(PHASES, listed, known, **values) for case, listed in zip(cases, data, strict=True)
        ]
        for name, (known, values) in starts.items()
    }


def from_patterns(cases: list[Case], patterns: int, **values: Any) -> list[Score]:
    return [
        case.scored(
            EMPTY, case.observed(f"patterns-{patterns}", pattern_vectors(seed, patterns)), KNOWN, **values
        )
        for seed, case in enumerate(cases)
    ]


def number_of_patterns(cases: list[Case]) -> Rows:
    """d."""
    rows = {"partial model": [score(case.atoms.subset(slice(KNOWN)), case.atoms) for case in cases]}
    rows |= {f"{count} pattern{'s' * (count > 1)}": from_patterns(cases, count) for count in PATTERNS}
    whole = {
        "integer hkl": grid_vectors(np.full(3, 3 * EDGE)),
        "fractional hkl": grid_vectors(np.full(3, 6 * EDGE)),
    }
    for name, vectors in whole.items():
        rows[name] = [
            case.scored(EMPTY, case.observed(name.replace(" ", "-"), vectors), KNOWN) for case in cases
        ]
    rows["4 patterns, exact sampler"] = from_patterns(cases, 4, **{"model.interpolation": "exact"})
    rows["4 patterns, exact sampler, spacing 0.5 d"] = from_patterns(cases, 4, **FINER)
    return rows


def completeness(molecules: int) -> dict[int, list[float]]:
    """d: for each number of patterns, the mean number of observations, then the share at each sampling."""

    def measured(seed: int, patterns: int) -> list[float]:
        s = pattern_vectors(seed, patterns)
        return [
            len(s),
            *(completeness_of(Team(), s, k * EDGE, 1 / RESOLUTION, 1, False).overall for k in SAMPLINGS),
        ]

    return {n: np.mean([measured(seed, n) for seed in range(molecules)], 0).tolist() for n in PATTERNS}


def _extend(rows: Rows, found: dict[str, Score]) -> None:
    for name, value in found.items():
        rows.setdefault(name, []).append(value)
