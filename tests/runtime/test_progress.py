import io
import logging
import re
from pathlib import Path

import numpy as np
import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.parallel.team import Team
from speden_hpc.runtime import progress
from speden_hpc.runtime.progress import LOG_NAME, Progress, logging_to
from speden_hpc.runtime.stage_usage import Meter, Usage

log = logging.getLogger("speden")


def count_to(team, total):
    with Progress(team, "refine", total) as bar:
        for step in range(total):
            bar.advance(note=f"cost {step}")


@pytest.mark.mpi
def test_a_batch_log_gets_a_plain_line_for_each_tenth_from_one_rank(team, shared_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "SHORTEST_GAP_SECONDS", 0)
    with logging_to(team, shared_path):
        count_to(team, 100)
    team.barrier()
    tenths = [str(step) for step in range(10, 101, 10)]
    line = r"refine: (\d+)/100 in [\d.]+ s, cost \d+\n"
    assert re.findall(line, capsys.readouterr().out) == (tenths if team.is_root else [])
    assert re.findall(line, (shared_path / LOG_NAME).read_text()) == tenths


def test_a_terminal_gets_a_bar_and_the_log_file_does_not(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "terminal_width", lambda: 80)
    monkeypatch.setenv("TERM", "xterm")
    with logging_to(Team(), tmp_path):
        count_to(Team(), 5)
    assert "\rrefine:   0%|" in capsys.readouterr().out
    assert len((tmp_path / LOG_NAME).read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("encoding", "news", "shown"),
    [("latin-1", "λ is 3 Å", b"\\u03bb is 3 \xc5\n"), ("utf-8", "caf\udce9.cxi", b"caf\\udce9.cxi\n")],
    ids=["a Greek letter in a Latin-1 locale", "a Latin-1 file name in a UTF-8 locale"],
)
def test_news_that_the_screen_cannot_encode_does_not_end_a_run(monkeypatch, encoding, news, shown):
    screen = io.BytesIO()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(screen, encoding))
    with logging_to(Team(), None):
        log.info("%s", news)
    assert screen.getvalue() == shown


def test_the_error_that_ends_a_run_is_in_the_log_and_left_for_the_caller_to_print(tmp_path, capsys):
    with pytest.raises(InputError), logging_to(Team(), tmp_path):
        log.warning("few shots.")
        raise InputError("frame 7 is corrupt.")
    assert capsys.readouterr().err == "warning: few shots.\n"
    assert (tmp_path / LOG_NAME).read_text().endswith("frame 7 is corrupt.\n")


@pytest.mark.mpi
@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="the peak cannot be reset here")
def test_each_stage_has_the_peak_of_its_largest_rank_and_earlier_time_adds_up(team):
    meter = Meter(team, [Usage("idle", 1000.0, 0)])
    with meter.stage("busy"):
        np.ones(200_000_000 if team.rank == team.size - 1 else 0, np.uint8)
    with meter.stage("idle"):
        pass
    idle, busy = meter.stages
    assert busy.peak_bytes - idle.peak_bytes > 150e6
    assert idle.seconds >= 1000
