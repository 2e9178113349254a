import numpy as np

from speden_hpc.commands.inspect import inspect
from speden_hpc.settings.run import Settings
from tests.support import bright
from tests.support.experiment import saved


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
