"""Frames that count for far more than they have measured: copies, and one that is wrongly scaled."""

import numpy as np

from speden_hpc.base.counter_rng import key_of, uniform
from speden_hpc.hits.screening import FEWEST_LIT
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.shots.survey import Sample
from speden_hpc.validation.evidence import Check

MOST_COPIES = 0.1
MOST_IN_ONE, BRIGHTEST = 0.25, 20.0
"""One shot may have this share of the fluence of all, or so many times that of the usual one."""
ADVICE = "Leave shots.junk and read.hits at their defaults, or choose the other frames with data.shots."


def copies_check(sample: Sample, table: ShotTable) -> Check:
    """A copy brings the same noise to both halves, and to the free set. Collective."""
    counts, rows = sample.frames.counts, sample.rows(table)
    is_used = np.count_nonzero(counts, axis=1) >= FEWEST_LIT
    is_used &= True if rows.weights is None else rows.is_kept
    factors = (uniform(key_of(10), np.arange(counts.shape[1])) * 2.0**53).astype(np.uint64)
    marks = np.array([row.view(np.uint32) @ factors for row in counts[is_used]], np.uint64)
    marks = np.concatenate(sample.stream.team.gather_all(marks))
    share = 1 - len(np.unique(marks)) / len(marks) if len(marks) else 0.0
    finding = (
        f"{100 * share:.0f} % of the frames that were used are copies of another; "
        f"{100 * MOST_COPIES:.0f} % is allowed."
    )
    return Check("The frames differ", share <= MOST_COPIES, finding, ADVICE, share)


def outweighing_check(sample: Sample, table: ShotTable) -> Check:
    """By the photons of the sample. Fitted scales, which their prior holds back, stand in if it lacks shots.
    Collective."""
    team, shots = sample.stream.team, sample.stream.shots
    numbers, fluences = np.array(sample.stream.owners.mine, int), table.scales
    if fluences is None or team.sum(len(sample.frames)) == shots.count:
        numbers, fluences, table = sample.frames.shots, sample.frames.counts.sum(1), sample.rows(table)
    weights = np.ones(len(numbers)) if table.weights is None else table.weights
    fluences = fluences * weights
    own = (float(fluences.max()), int(numbers[fluences.argmax()])) if len(numbers) else (0.0, 0)
    most, shot = max(team.gather_all(own))
    total, count = team.sum_array(np.array([fluences.sum(dtype=float), weights.sum()])) + 1e-30
    share, times = most / total, most * (count - 1) / max(total - most, 1e-30)
    passed = share <= MOST_IN_ONE or times <= BRIGHTEST
    number = shot if shots.numbers is None else shots.numbers[shot]
    finding = (
        f"Shot {number} has {100 * share:.0f} % of the fluence of all, and {times:,.1f} times that of the "
        f"others; {100 * MOST_IN_ONE:.0f} % or {BRIGHTEST:g} times is allowed."
    )
    finding = finding if passed else f"One frame outweighs the rest, and may be wrongly scaled. {finding}"
    return Check("No frame outweighs the rest", bool(passed), finding, ADVICE, float(share))
