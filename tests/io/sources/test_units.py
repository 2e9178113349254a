import numpy as np
import pytest

from tests.support import experiment as x
from tests.support.experiment import assert_is_the_experiment, opened, refusal, write_cxi

EV = x.JOULES / 1.602176634e-19
BEAM = "entry_1/instrument_1/beam_1"
CORNER_MM = np.array([x.CENTRE[1] + 0.5, x.CENTRE[0] + 0.5, 40]) * 0.1


@pytest.mark.parametrize(
    "changes",
    [
        {"distance": 4, "distance@units": "mm", "corner_position": CORNER_MM, "corner_position@units": b"mm"},
        {
            "x_pixel_size": 100,
            "x_pixel_size@units": "µm",
            "y_pixel_size": 100,
            "y_pixel_size@units": "microns",
        },
        {x.ENERGY: EV / 1000, f"{x.ENERGY}@units": "keV"},
        {x.ENERGY: None, f"{BEAM}/incident_wavelength": 0.2, f"{BEAM}/incident_wavelength@units": "nm"},
        {
            x.ENERGY: 3,
            f"{x.ENERGY}@units": "GeV",
            f"{BEAM}/incident_energy": EV,
            f"{BEAM}/incident_energy@units": "eV",
        },
        {x.ENERGY: 6000, f"{BEAM}/incident_energy": x.JOULES},
        {x.ENERGY: None, "LCLS/photon_energy_eV": np.full(7, EV)},
    ],
)
def test_values_are_read_in_their_stated_units_and_the_energy_is_the_photons(tmp_path, changes):
    assert_is_the_experiment(opened(write_cxi(tmp_path / "a", changes)))


def test_the_rings_energy_alone_gives_no_wavelength(tmp_path):
    assert "--wavelength" in refusal(write_cxi(tmp_path / "a", {x.ENERGY: 3, f"{x.ENERGY}@units": "GeV"}))


def test_an_unknown_unit_is_refused_by_name(tmp_path):
    assert "'furlong'" in refusal(write_cxi(tmp_path / "a", {"distance@units": "furlong"}))


@pytest.mark.parametrize("lost", [np.nan, 0, np.inf])
def test_a_shot_whose_energy_was_not_recorded_is_left_out_unless_one_is_typed(tmp_path, lost):
    path = write_cxi(tmp_path / "a", {x.ENERGY: np.where(np.arange(7) == 5, lost, x.JOULES)})
    shots = opened(path)
    assert_is_the_experiment(shots, [0, 1, 2, 3, 4, 6])
    assert any("photon energy or detector distance is missing: 5." in note for note in shots.notes)
    assert_is_the_experiment(opened(path, wavelength=x.WAVELENGTH))


@pytest.mark.parametrize("unit", ["1/m", "", "1/furlong", "rlu"])
@pytest.mark.parametrize("name", ["reciprocal_coordinates", "image_size"])
def test_an_unknown_reciprocal_unit_is_read_as_per_metre_with_a_note(tmp_path, name, unit):
    vectors = (np.indices((9, 9, 9))[::-1] - 4) / 40
    image = {
        "data": x.intensity(np.moveaxis(vectors, 0, -1)),
        name: 1e10 * (np.full(3, 9 / 40) if name == "image_size" else vectors),
        f"{name}@units": unit,
    }
    contents = {"cxi_version": 160} | {f"entry_1/image_1/{key}": value for key, value in image.items()}
    shots = opened(x.write_hdf5(tmp_path / "a.cxi", contents))
    assert shots.reach == pytest.approx(np.sqrt(3) / 10)
    assert ("no known unit" in " ".join(shots.notes)) == (unit not in ("1/m", ""))


@pytest.mark.parametrize(("quantity", "power"), [("amplitude", 2), ("intensity", 1)])
def test_a_background_keeps_its_share_of_the_intensity_when_values_are_rescaled(tmp_path, quantity, power):
    values = 1e25 * (1.5 + x.FRAMES)
    path = write_cxi(tmp_path / "a", {"data": values})
    batch = next(opened(path, quantity=quantity, background=1e25**power).batches(0, 7))
    assert batch.frames.max() < 100
    ratios = batch.frames.astype(float) ** power / batch.detector.background
    np.testing.assert_allclose(ratios, (1.5 + x.PHOTONS) ** power, rtol=1e-6)
