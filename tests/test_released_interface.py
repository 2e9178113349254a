"""All that a release promised still works.

samples/interface-1.json lists that of c606fd6, and interface-2.json what 8758ce0 added. Neither ever changes.
"""

import inspect
import json
import shlex
from dataclasses import fields
from pathlib import Path

import mrcfile
import pytest

import speden_hpc
from speden_hpc.cli.flags import settings_of
from speden_hpc.cli.main import parse
from speden_hpc.parallel.team import Team
from speden_hpc.run.runfile import as_keys, flattened, load_settings
from speden_hpc.settings.aliases import present_key
from tests.support.commands import in_process

RELEASED, ADDED = (
    json.loads((Path(__file__).parent / f"samples/interface-{number}.json").read_text()) for number in (1, 2)
)
for name, flags in ADDED["commands"].items():
    RELEASED["commands"][name]["flags"] += flags
for name, values in ADDED["settings"].items():
    RELEASED["settings"].setdefault(name, []).extend(values)
RELEASED["flag_settings"] |= ADDED["flag_settings"]
RELEASED["summary"] += ADDED["summary"]
RELEASED["python"]["solve"] += ADDED["solve"]
TABLES_NEED = {
    "prior.empty": {"prior.empty.model": "/a"},
    "prior.target": {"prior.target.model": "/a"},
    "prior.low_resolution": {"prior.low_resolution.model": "/a", "prior.low_resolution.resolution": 9},
}
BRIEF = (
    "--set search.starts=2 --set search.iterations=20 --set refine.iterations=3 --set model.apodisation=50"
)
OLD_NAMES = "--set refine.smear=0 --set refine.smoothness=0.5 --set output.fineness=1"


def parsed(command, flags=""):
    return parse([command, *RELEASED["commands"][command]["required"].split(), *flags.split()])


def run(line):
    return in_process(*shlex.split(line))


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_each_flag_takes_its_values_and_changes_the_request(command):
    uses = RELEASED["commands"][command]["flags"]
    with_an_effect = {use.split()[0] for use in uses if parsed(command, use) != parsed(command)}
    assert with_an_effect == {use.split()[0] for use in uses}


def test_each_flag_of_solve_is_short_for_the_same_setting():
    for use in RELEASED["commands"]["solve"]["flags"]:
        flag, _, value = use.partition(" ")
        if key := RELEASED["flag_settings"].get(flag):
            by_name = settings_of(parsed("solve", f"--set {key}={value}"), Team())
            assert settings_of(parsed("solve", use), Team()) == by_name, use


def test_each_setting_takes_its_values_by_key_and_in_a_run_file(tmp_path):
    for key, values in RELEASED["settings"].items():
        for value in values:
            given = TABLES_NEED.get(key.rpartition(".")[0], {}) | {key: value}
            lines = [f"{name} = {json.dumps(item)}\n" for name, item in given.items()]
            (tmp_path / "run.toml").write_text("".join(lines))
            for settings in (load_settings([], given), load_settings([str(tmp_path / "run.toml")], {})):
                assert as_keys(settings)[present_key(key)] == value, key


def test_the_python_names_keep_their_arguments_and_fields():
    released = RELEASED["python"]
    assert set(released["names"]) <= set(speden_hpc.__all__)
    assert set(released["solve"]) <= inspect.signature(speden_hpc.solve).parameters.keys()
    assert [field.name for field in fields(speden_hpc.Frames)][: len(released["Frames"])] == released[
        "Frames"
    ]
    assert issubclass(speden_hpc.InputError, speden_hpc.SpedenError)
    assert issubclass(speden_hpc.StoppedError, speden_hpc.SpedenError)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Ten small shots, and their solve under the settings' released names."""
    folder = tmp_path_factory.mktemp("released")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("simulate paper:1 --out . --shots 10 --photons 1e6 --jitter 0.01 --beamstop 0.5 --gap 1")
        run(f"solve {(folder / 'solve.args').read_text()} --out result {BRIEF} {OLD_NAMES}")
    return folder


def test_the_summary_has_each_key(folder):
    summary = json.loads((folder / "result/summary.json").read_text())
    keys = dict(flattened(summary | {"checks": summary["checks"][0]}))
    assert [key for key in RELEASED["summary"] if key not in keys] == []
    assert (summary["smear"], summary["smoothness"]) == (0, 0.5)


def test_python_takes_up_that_run_with_the_released_names(folder):
    result = speden_hpc.solve(
        folder / "result/run.toml", settings={"refine": {"smoothness": 0.5}}, resume=True, quiet=True
    )
    assert [name for name in RELEASED["python"]["Result"] if not hasattr(result, name)] == []
    assert result.density.shape == tuple(result.summary["box"])  # as output.fineness = 1 asks


def test_each_of_the_other_commands_runs(folder, monkeypatch):
    monkeypatch.chdir(folder)
    shots = (folder / "solve.args").read_text()
    writing = {
        "page.html": f"inspect {shots}",
        "merged.h5": f"merge {shots}",
        "f.hkl": "forth result/result.cxi --resolution 8 --centre",
        "smeared.hkl": "smear f.hkl --resolution 12",
        "lattice.cxi": "back smeared.hkl --lattice simple",
        "weights.cxi": "target lattice.cxi --dense --fraction 0.2",
        "coarse.mrc": "regrid lattice.cxi --fineness 1 --periodic",
        "fine.mrc": "regrid lattice.cxi --fineness 3",
    }
    for name, line in writing.items():
        run(f"{line} --out {name}")
        assert (folder / name).stat().st_size > 0
    assert len(mrcfile.read("fine.mrc")) == 3 * len(mrcfile.read("coarse.mrc"))
    printing = {
        "compare result/density.mrc truth.npz --no-fit --json": '"mean_fsc"',
        f"plan {shots} --ranks 2 --json": '"ranks": 2',
        f"completeness {shots} --sampling 2 --json": '"completeness"',
        "doctor .": "can be written",
    }
    for line, words in printing.items():
        assert words in run(line)
    ran = {line.split()[0] for line in [*writing.values(), *printing]}
    assert ran | {"simulate", "solve"} == RELEASED["commands"].keys()
