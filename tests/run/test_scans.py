from dataclasses import replace

import mrcfile
import numpy as np
import pytest

import speden_hpc
from speden_hpc.base.errors import StoppedError
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.scans.fit import Joint, JointFit
from tests.support import crystals, scans
from tests.support.crystals import CURVATURE, PLACES, body, read

QUICK = {"search.starts": 4, "search.iterations": 200}
CORNER = np.array([-1500, -1100, 1300])


def solved(folder, stacks, peaks, more=None, **options):
    names, settings = crystals.saved(folder, stacks, peaks)
    return speden_hpc.solve(
        names, settings=settings | QUICK | (more or {}), out=folder / "run", quiet=True, **options
    )


def relative_error(found, true):
    found, true = found - found.mean(0), true - true.mean(0)
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def deep_inside(places):
    return body(places, (1200, 800, 1000), reach=150)


def assert_tensors(run, axes, names):
    places, _ = crystals.places_in(run)  # a twin keeps the sign of each place's gradient
    inner = deep_inside(places)
    gradient = axes @ np.einsum("ijk,nk->nij", CURVATURE, places[inner]) @ axes.T
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        strain = read(run / f"strain_{names[i]}{names[j]}.mrc")[inner]
        assert relative_error(strain, (gradient[:, i, j] + gradient[:, j, i]) / 2) < 0.25
        if i < j:
            rotation = read(run / f"rotation_{names[i]}{names[j]}.mrc")[inner]
            assert relative_error(rotation, (gradient[:, i, j] - gradient[:, j, i]) / 2) < 0.25


def test_four_peaks_give_the_displacement_the_tensors_and_a_scans_misalignment(tmp_path):
    stacks = [crystals.frames(k, askew=(0, 0, 2 * (k == 3))) for k in range(4)]
    result, run = solved(tmp_path, stacks, range(4)), tmp_path / "run"
    assert result.reliable and len(result.scans) == 4
    assert_tensors(run, np.eye(3), "xyz")
    places, hand = crystals.places_in(run)
    inner = deep_inside(places)
    found = np.stack([hand * read(run / f"displacement_{axis}.mrc")[inner] for axis in "xyz"], 1)
    true, plane = crystals.displacement(places[inner]), np.c_[places[inner], np.ones(inner.sum())]
    assert relative_error(*(x - plane @ np.linalg.lstsq(plane, x)[0] for x in (found, true))) < 0.15
    angles = [own["misalignment"] for own in result.summary["scans"]]
    np.testing.assert_allclose(angles, [0, 0, 0, 2], atol=0.5)
    again = solved(tmp_path, stacks, range(4), resume=True)
    np.testing.assert_array_equal(again.scans[3].density, result.scans[3].density)


def test_two_peaks_name_the_components_that_they_show_on_the_axes_given(tmp_path):
    vectors = np.array([crystals.bragg_vector(k) for k in (0, 2)])
    more = {"crystal.hkl": (4 * vectors).tolist(), "crystal.axes": (4 * vectors[::-1]).tolist()}
    summary = solved(tmp_path, [crystals.frames(k) for k in (0, 2)], (0, 2), more).summary
    axes = np.array(summary["tensor_axes"])
    np.testing.assert_allclose(axes[0], vectors[1] / np.linalg.norm(vectors[1]), atol=1e-3)
    assert_tensors(tmp_path / "run", axes, "12")
    assert "span only 2 of three directions" in summary["warnings"][0]
    assert not any(tmp_path.glob("run/*_[xyz3]*.mrc"))


def test_a_series_shows_a_lost_corner_above_its_noise_and_no_change_before_it(tmp_path):
    chipped = body() & (np.abs(PLACES - CORNER).sum(-1) > 1500)
    stacks = [crystals.frames(0, shape, seed=k) for k, shape in enumerate([body(), body(), chipped])]
    facts, run = solved(tmp_path, stacks, [0] * 3, {"series": True}).summary["scans"], tmp_path / "run"
    places = crystals.places_in(run)[0]
    lost = body(places, (1400, 1000, 1200)) & (np.abs(places - CORNER).sum(-1) < 1200)
    same, changed = (read(run / f"scan-{k}/difference.mrc") for k in (2, 3))
    assert changed[lost].mean() < -0.7 and np.abs(changed[deep_inside(places)]).mean() < 0.05
    assert np.abs(same).max() < 0.1
    scatter = read(run / "scan-2/displacement_difference.mrc")[body(places)].std()
    assert 0.5 < facts[1]["changes"]["displacement"]["noise"] / scatter < 2
    assert "Strain over the series" in (run / "report.html").read_text()


def test_scans_of_two_crystals_are_named_as_such(tmp_path):
    other = body(edges=(1100, 1500, 1100), cut=(-0.2, 0.7, 0.7))
    try:
        summary = solved(tmp_path, [crystals.frames(0), crystals.frames(1, other)], (0, 1)).summary
        words = " ".join(summary["warnings"]) * (summary["verdict"] == "unreliable")
    except speden_hpc.InputError as error:
        words = str(error)
    assert "seem to show different crystals" in words


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"series": True}, "at different Bragg peaks"),
        ({"crystal.hkl": [[1, 1, 1]]}, "1 peaks for 2 scans"),
        ({"crystal.axes": [[1, 0, 0], [0, 1, 0]]}, "Give crystal.hkl"),
        ({"search.starts": 0}, "no other prior"),
    ],
)
def test_scans_that_cannot_go_together_are_refused_before_any_work(tmp_path, more, message):
    with pytest.raises(speden_hpc.InputError, match=message):
        solved(tmp_path, [scans.counts()] * 2, (0, 1), more)
    assert not (tmp_path / "run").exists()


def strain_error(run, strain):
    places, along = crystals.places_in(run)[0], scans.BRAGG / np.linalg.norm(scans.BRAGG)
    inner = deep_inside(places)
    true = strain * np.einsum("ijk,nk,i,j->n", CURVATURE, places[inner], along, along)
    return relative_error(read(run / "strain.mrc")[inner], true)


def test_the_state_before_helps_a_dim_scan_and_gives_it_its_twin(tmp_path):
    dim, folders = [crystals.frames(strain=1.1, photons=1e4, seed=1)], [tmp_path / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
    solved(folders[0], [crystals.frames()], [0], {"crystal.twin": True})
    solved(folders[1], dim, [0])
    solved(folders[2], dim, [0], {"start": str(folders[0] / "run/result.cxi")})
    before, alone, helped = (crystals.places_in(folder / "run")[1] for folder in folders)
    assert before == helped == -alone
    assert strain_error(folders[2] / "run", 1.1) < 0.8 * strain_error(folders[1] / "run", 1.1)
    assert strain_error(folders[2] / "run", 1.1) < 1.5 * strain_error(folders[0] / "run", 1.0)


def test_a_smooth_crystal_with_a_spike_gives_way_to_the_free_blobs(tmp_path, monkeypatch):
    def spiked(fit, joint, store):
        fields = joint.fields.copy()
        modulus = fields[:, 0]
        modulus[np.unravel_index(modulus.argmax(), modulus.shape)] *= 8
        return replace(joint, fields=fields)

    def unchanged(fit, joint, store) -> Joint:
        return joint

    monkeypatch.setattr(JointFit, "tuned", spiked)
    monkeypatch.setattr(JointFit, "final", unchanged)
    solved(tmp_path, [crystals.frames(strain=1.1, photons=1e4, seed=1)], [0])
    modulus = mrcfile.read(tmp_path / "run/density.mrc")
    assert modulus.max() < 2 * np.quantile(modulus, 0.995)


def test_refraction_and_absorption_are_divided_out(tmp_path):
    beam = scans.turns([5.0])[0][2]
    ways, steps = (-beam, beam + scans.WAVELENGTH * scans.BRAGG), np.arange(25, 5000, 50)
    paths = sum(50 * body(PLACES + step * way, (1600, 1200, 1400)) for way in ways for step in steps)
    shape = body() * np.exp(2 * np.pi * (1e-4j - 8e-5) * paths / scans.WAVELENGTH)
    spreads = []
    for more in ({}, {"crystal.refraction": 1e-4, "crystal.absorption": 8e-5}):
        solved(
            tmp_path,
            [crystals.frames(0, shape, strain=0)],
            [0],
            more,
            overwrite=True,
        )
        places, hand = crystals.places_in(tmp_path / "run")
        modulus, phase = (
            read(tmp_path / "run" / name)[deep_inside(places)]
            for name in ("density.mrc", "unwrapped_phase.mrc")
        )
        spreads.append(np.array([modulus.std() / modulus.mean(), phase.std()]))
    assert hand == 1 and (spreads[1] < 0.5 * spreads[0]).all()


@pytest.mark.mpi
def test_a_series_that_is_stopped_in_its_joint_fit_resumes_to_the_same_maps(
    team, shared_path, up_to_three_ranks, monkeypatch
):
    stacks = [crystals.frames(seed=k) for k in range(2)]
    names, settings = team.on_root(lambda: crystals.saved(shared_path, stacks, [0, 0]))
    settings |= {"series": True, "search.starts": 2, "search.iterations": 60, "refine.iterations": 8}
    settings |= {"checkpoint.seconds": 1e-9, "crystal.refraction": 1e-5}
    whole = speden_hpc.solve(names, settings=settings, quiet=True)
    save = Supervisor._save
    with monkeypatch.context() as patch:
        patch.setattr(
            Supervisor, "_save", lambda run, _: "crystal/settled/now" in run.store and save(run, True)
        )
        with pytest.raises(StoppedError):
            speden_hpc.solve(names, settings=settings, out=shared_path / "run", quiet=True)
    resumed = speden_hpc.solve(names, settings=settings, out=shared_path / "run", quiet=True, resume=True)
    np.testing.assert_array_equal(resumed.scans[1].density, whole.scans[1].density)
