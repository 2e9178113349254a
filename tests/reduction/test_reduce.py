from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.io.files.merged_h5 import read_merged, write_merged
from speden_hpc.io.from_arrays import shots_from_arrays
from speden_hpc.observations import merging
from speden_hpc.observations.from_frames import photon_value
from speden_hpc.observations.observations import SUBSETS, Observations
from speden_hpc.observations.split import Split
from speden_hpc.parallel.team import Team
from speden_hpc.reduction import for_search
from speden_hpc.reduction.read import read
from speden_hpc.reduction.reduce import reduce
from speden_hpc.run.runfile import load_settings
from speden_hpc.simulate.shots import dense, sparse
from tests.support.direct import all_rows, my_rows
from tests.support.flawed import cleaned_shots
from tests.support.problems import reduced, settings_for, simulation

SAMPLE = Path(__file__).parents[1] / "samples/merged-1.h5"


def stored_as(shots, form, background):
    detector = replace(
        shots.detector, background=np.full(len(shots.detector.good), 0.01) if background else None
    )

    def batches(start, stop):
        return (replace(batch, frames=form(batch), detector=detector) for batch in shots.batches(start, stop))

    return replace(shots, batches=batches, detector=detector)


def binned(shots, chosen, edge, s_max):
    """The chosen values merged with NumPy alone."""
    batches = list(shots.batches(0, shots.count))
    detector = shots.detector
    used = detector.good & (np.linalg.norm(detector.vectors, axis=1) <= s_max * (1 + 1e-6))
    chosen = chosen & used
    counts = np.concatenate([dense(batch) for batch in batches])[chosen]
    s = (detector.vectors @ np.concatenate([batch.rotations for batch in batches]))[chosen]
    s[s[:, 1] < 0] *= -1
    voxel = np.unique(np.floor(s / edge) @ [1, 1e3, 1e6], return_inverse=True)[1]
    exposure = np.broadcast_to(detector.response, chosen.shape)[chosen]
    weight = np.bincount(voxel, exposure)
    centroids = np.stack([np.bincount(voxel, exposure * along) / weight for along in s.T], 1)
    stray = 0 if detector.background is None else detector.background[0]
    intensity = np.bincount(voxel, counts.ravel()) / weight
    return Observations(
        centroids, intensity, weight, 0 * weight, background=stray * np.bincount(voxel) / weight
    )


def moments(observations, size):
    """Sums that change if any pixel is lost, doubled or put in the wrong voxel."""
    vectors = observations.vectors * np.where(observations.vectors[:, 1:2] < 0, -1, 1)
    wave = 2 + np.cos(vectors @ [3, 5, 7] * size)
    columns = (1, wave, wave * observations.intensity, wave * observations.signal)
    return np.array([np.sum(observations.weight * column, dtype=float) for column in columns])


@pytest.mark.mpi
@pytest.mark.parametrize("form", [dense, sparse])
@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("grid_bytes", [1, 1 << 30])
def test_merging_matches_bincount_with_the_subsets_apart(team, form, background, grid_bytes, monkeypatch):
    monkeypatch.setattr(merging, "GRID_BYTES", grid_bytes)
    made = simulation(shots=60, photons=300)
    shots, size = stored_as(made.shots(), form, background), made.setup.size
    choices = {"read.fit_scales": False, "model.precision": "double"}
    raw = read(team, shots, settings_for(made, **choices, **{"read.merge": True}))
    merged, (patches, places) = raw.observations, Split(raw.about).patches(shots.detector.vectors)
    labels = Split(raw.about).subsets(np.arange(60), places)[:, patches]
    for subset in range(SUBSETS):
        expected = moments(binned(shots, labels == subset, 1 / (4 * size), 1 / made.setup.resolution), size)
        found = team.sum_array(moments(merged.where(merged.subset == subset), size))
        np.testing.assert_allclose(found, expected, rtol=2e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("merge", [False, True])
def test_varying_fluence_is_found_and_steady_fluence_is_left(team, merge):
    def scales(jitter):
        made = simulation(shots=60, photons=1e5, fluence_spread=jitter)
        found = cleaned_shots(team, made, **{"read.merge": merge, "shots.cycles": 0}).fit.table.scales
        return None if found is None else all_rows(team, found), made.truth(0, 60).fluence

    assert np.corrcoef(*scales(0.5))[0, 1] > 0.99
    assert scales(0.0)[0] is None


def test_weak_shots_have_their_scales_shrunk():
    made = simulation(shots=1500, photons=5, fluence_spread=0.3)
    scales = cleaned_shots(Team(), made, **{"read.merge": True}).fit.table.scales
    photons = np.concatenate([np.nansum(dense(batch), 1) for batch in made.shots().batches(0, 1500)])
    truth = made.truth(0, 1500).fluence
    assert np.std(scales - truth) < 0.9 * np.std(truth) < 0.9 * np.std(photons / photons.mean() - truth)


def test_the_value_of_a_photon_is_found_from_the_zeros():
    radii = np.hypot(*(np.indices((201, 201)) - 100))
    smooth = 3000 / (1 + radii**2.5)
    counts = np.random.default_rng(0).poisson(smooth)
    assert photon_value(shots_from_arrays(37.5 * counts + 0.01 * (counts > 0))) == pytest.approx(
        37.5, rel=0.05
    )
    assert photon_value(shots_from_arrays(smooth * (radii < 80))) is None


@pytest.mark.mpi
def test_a_merged_file_gives_back_what_was_written_on_any_ranks(team, shared_path):
    made = simulation(shots=60, photons=300, fluence_spread=0.5)
    raw = read(team, made.shots(), settings_for(made, **{"read.merge": True}))
    write_merged(
        team, shared_path / "merged.h5", raw.observations, raw.about, my_rows(team, np.arange(60, dtype="f4"))
    )
    for readers in (team, Team()):
        found, about, scales = read_merged(readers, str(shared_path / "merged.h5"))
        assert about == raw.about
        np.testing.assert_array_equal(all_rows(readers, scales), np.arange(60))
        for name in ("vectors", "intensity", "weight", "subset"):
            expected = all_rows(team, getattr(raw.observations, name))
            np.testing.assert_array_equal(all_rows(readers, getattr(found, name)), expected)


@pytest.mark.parametrize("version", [1, 2])
def test_each_merged_format_still_opens(version):
    sample = SAMPLE.with_name(f"merged-{version}.h5")
    found, about, _ = read_merged(Team(), str(sample))
    with h5py.File(sample) as file:
        assert file.attrs["version"] == version
        np.testing.assert_array_equal(found.intensity, file["intensity"])
    assert (about.shots, about.counts, about.unit, about.layout) == (40, True, "angstrom", "frames")


@pytest.mark.parametrize("damage", ["cut", "value", "version"])
def test_a_damaged_merged_file_is_refused(tmp_path, damage):
    path = tmp_path / "merged.h5"
    path.write_bytes(SAMPLE.read_bytes()[: 5000 if damage == "cut" else None])
    if damage != "cut":
        with h5py.File(path, "r+") as file:
            file["intensity"][3] += damage == "value"
            file.attrs["version"] += 2 * (damage == "version")
    with pytest.raises(InputError, match="merged format 3" if damage == "version" else "is damaged"):
        read_merged(Team(), str(path))


def test_the_free_shots_of_merged_format_1_are_divided_between_both_held_out_sets():
    data = reduce(Team(), None, load_settings([str(SAMPLE)], {}))[0]
    with h5py.File(SAMPLE) as file:
        held = np.sum(file["subset"][...] == 2)
    assert 0.9 * held < data.free.count + data.tuning.count <= held
    assert 0.3 < data.tuning.count / held < 0.7


def test_trials_see_fewer_observations_with_the_same_photons_and_the_bright_ones_unblurred(monkeypatch):
    monkeypatch.setattr(for_search, "MANY_OBSERVATIONS", 0)
    work = reduced(Team(), simulation(shots=400, photons=100))[0].work
    fine, graded = work.pooled(), for_search.for_trials(work).observations
    assert len(graded) < len(fine) / 2
    assert set(for_search.for_trials(work.half(1)).observations.subset) == {1}
    assert graded.weight @ graded.intensity == pytest.approx(fine.weight @ fine.intensity, rel=1e-4)
    counts = [np.sum(each.radii < 1.5 / work.about.size) for each in (graded, fine)]
    assert counts[0] == counts[1] > 0
