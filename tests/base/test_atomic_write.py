import errno
import os

import pytest

from speden_hpc.base.atomic_write import whole_file
from speden_hpc.base.errors import SpedenError


def test_a_draft_that_cannot_be_made_is_reported_under_the_name_of_its_file(tmp_path):
    (tmp_path / "result").touch()
    path = tmp_path / "result" / "density.mrc"
    with pytest.raises(SpedenError, match=r"cannot write .*result/density\.mrc"), whole_file(path) as draft:
        draft.write_bytes(b"")


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        (errno.ENOSPC, "Free some space"),
        (errno.EDQUOT, "Free some space"),
        (errno.ENOENT, "Create its folder"),
        (errno.EACCES, "a folder that you may write"),
        (errno.EISDIR, "another name"),
        (errno.EIO, "Check the disk"),
    ],
)
def test_the_advice_suits_the_cause(tmp_path, code, advice):
    with pytest.raises(SpedenError, match=advice), whole_file(tmp_path / "density.mrc"):
        raise OSError(code, os.strerror(code))
