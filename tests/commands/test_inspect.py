import numpy as np

from speden_hpc.commands.inspect import inspect
from speden_hpc.commands.simulate import write_simulation
from speden_hpc.parallel.team import Team
from speden_hpc.settings.run import Settings
from tests.support import bright
from tests.support.experiment import saved
from tests.support.problems import simulation


def test_inspect_says_what_was_left_out_and_why_and_doubts_an_absurd_size(tmp_path):
    frames = np.where(bright.GAP, -1, bright.counted(bright.expected(8, 1e6)) * ~bright.BEAMSTOP)
    frames[-1] = -1
    data = {"cell": bright.CELL, "layout": "frames"}
    found = inspect(Settings(inputs=[saved(tmp_path / "a.npy", frames)], size=2500, data=data))
    left_out = bright.GAP | bright.BEAMSTOP
    assert found.facts["Left out"] == f"{left_out.sum()} pixels and 1 shot"
    for setting in ("data.flag_values", "data.zeros", "data.keep_filler_frames"):
        assert any(note.startswith("Left out") and setting in note for note in found.notes)
    np.testing.assert_array_equal(next(view for view in found.views if view.title == "Mask").image, ~left_out)
    assert "A size of 2500 Å does not suit" in found.warnings[0]


def test_the_completeness_of_a_complex_density_counts_no_friedel_mates(tmp_path):
    write_simulation(Team(), simulation(shots=2), tmp_path)

    def percent(density):
        settings = Settings(inputs=[str(tmp_path / "shots.cxi")], size=40, resolution=4, density=density)
        return float(inspect(settings).facts["Completeness"].split()[0])

    assert percent("complex") < 0.85 * percent("positive")
