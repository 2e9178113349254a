from pathlib import Path

import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.run.runfile import load_settings, parse_assignment, to_toml

ROOT = Path(__file__).parents[2]
TEXT = 'inputs = ["données 1.cxi"]  # shots\n\nsize = "6nm"\n[refine]\niterations = 7\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("name", ["my run.toml", "run.txt"])
def test_a_run_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending, name):
    (tmp_path / name).write_bytes(TEXT.replace("\n", ending).encode(encoding))
    settings = load_settings([str(tmp_path / name)], {})
    assert (settings.inputs, settings.size, settings.refine.iterations) == (
        (str(tmp_path / "données 1.cxi"),),
        60,
        7,
    )


def test_flags_override_the_file_and_leave_the_rest(tmp_path):
    (tmp_path / "run.toml").write_text(TEXT + "regularisation = 2\n")
    overrides = dict(
        map(parse_assignment, ["refine.iterations=9", "model.lattice=body-centred", "size=auto"])
    )
    settings = load_settings([str(tmp_path / "run.toml"), "other.cxi"], overrides)
    assert (settings.refine.iterations, settings.refine.regularisation, settings.size) == (9, 2, None)
    assert (settings.model.lattice, settings.inputs) == ("body-centred", (str(Path.cwd() / "other.cxi"),))


def test_settings_survive_the_trip_through_toml(tmp_path):
    given = {"size": 50, "data.centre": "3,4", "data.mask_rectangles": [[1, 2, 3, 4]], "out": 'a "b"\n\\c'}
    settings = load_settings(["x.h5:/data"], given)
    (tmp_path / "run.toml").write_text(to_toml(settings))
    assert load_settings([str(tmp_path / "run.toml")], {}) == settings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[refine]\niteration = 3", "The nearest is refine.iterations"),
        ("[serch]\nstarts = 3", "The nearest is search.starts"),
        ("wavelength = 2", "The nearest is data.wavelength"),
        ("size = -3", "size = -3 in"),
        ('size = "3 furlongs"', "with a unit"),
        ("size = 3,5", "not valid TOML"),
        ("size = nan", "size = nan in"),
        ("model = 3", "model = 3 in"),
        ("format_version = 2", "run file format 2"),
    ],
)
def test_a_bad_run_file_is_refused_with_the_way_out(tmp_path, text, words):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(InputError, match=r"run\.toml") as refusal:
        load_settings([str(tmp_path / "run.toml")], {})
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    "path", [ROOT / "tests/samples/run-1.toml", *sorted(ROOT.glob("configs/*.toml"))], ids=lambda p: p.name
)
def test_stored_and_example_run_files_load(path):
    size = load_settings([str(path)], {}).size
    assert size is None if '\nsize = "auto"' in path.read_text() else size > 0
