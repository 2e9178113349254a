"""pytest under mpirun: the first rank reports, and a failure on any rank ends them all."""

import os
import sys
import time

import pytest

from speden_hpc.parallel.launcher import launch

STARTED = launch()
MANY = STARTED is not None and STARTED.size > 1
PATIENCE_SECONDS = 3


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MANY and STARTED.rank > 0:
        config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if MANY and report.failed:
        # The others may be inside a collective call, so this rank can neither go on nor finish.
        # Where several fail, the lowest is first to speak.
        time.sleep(min(0.5 * STARTED.rank, PATIENCE_SECONDS))
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nFAILED on rank {STARTED.rank} of {STARTED.size}: {report.nodeid}", file=sys.stderr)
            print(report.longreprtext, report.capstdout, report.capstderr, sep="\n", file=sys.stderr)
            sys.stderr.flush()
            time.sleep(0.1)
            os._exit(1)
    return report


def pytest_collectreport(report):
    if MANY and report.failed and STARTED.rank > 0:
        print(f"rank {STARTED.rank} cannot collect {report.nodeid}", file=sys.stderr)
