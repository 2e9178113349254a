import numpy as np
import pytest

from speden_hpc.classes.mixture import Placed
from speden_hpc.classes.shares import Shares, shares_at_equal_fluence, shares_by_group
from speden_hpc.parallel.slabs import Slabs


def evidences_of(labels, distance, rng):
    """Of a measurement with unit noise, which is so far apart for the two classes."""
    logs = -(((distance * labels + rng.normal(size=len(labels)))[:, None] - [0, distance]) ** 2) / 2
    return logs - logs.max(1, keepdims=True)


@pytest.mark.parametrize("beam", ["log-normal", "Gaussian spot"])
def test_the_shares_are_those_of_the_particles_though_the_dim_class_is_often_missed(beam):
    rng = np.random.default_rng(0)
    labels = rng.random(12_000) < 0.5
    logs = rng.normal(size=len(labels)) if beam == "log-normal" else rng.uniform(-3, 2, len(labels))
    photons = np.exp(logs) * np.where(labels, 1, 3)
    labels, photons = labels[photons > 0.8], photons[photons > 0.8]
    none = np.zeros(len(labels))
    sample = Placed(none, evidences_of(labels, 6, rng), none, none, photons)
    found = shares_at_equal_fluence(sample, np.full(2, 0.5), 0)
    assert labels.mean() < 0.42
    assert found.errors[1] < 0.025
    assert abs(found.values[1] - 0.5) < 3 * found.errors[1]


@pytest.mark.mpi
def test_the_shares_of_groups_are_unbiased_and_scatter_by_their_errors_where_classes_overlap(team):
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(200), 300)
    true = np.where(np.arange(200) % 2, 0.2, 0.7)
    evidences, own = (
        evidences_of(rng.random(len(groups)) < true[groups], 1.5, rng),
        Slabs(team, len(groups)).slice,
    )
    whole = Shares(np.array([0.55, 0.45]), np.zeros(2))
    shots, found = shares_by_group(team, evidences[own], np.ones(len(groups))[own], groups[own], 200, whole)
    deviations = (found.values[:, 1] - true) / found.errors[:, 1]
    assert shots == pytest.approx(300)
    assert abs(deviations[::2].mean()) < 0.35
    assert deviations.std() == pytest.approx(1, abs=0.2)
