import pytest

from speden_hpc.parallel.team import Team
from speden_hpc.run.job import solve
from speden_hpc.run.runfile import load_settings
from tests.support import patterns


@pytest.mark.parametrize(("beamstop", "modes"), [(0.7, 0), (1.7, 1)])
def test_a_raw_frame_is_solved_with_a_warning_if_the_beamstop_leaves_a_mode_open(beamstop, modes):
    shots = patterns.pattern_shots(patterns.on_ccd(patterns.intensity(beamstop=beamstop)))
    settings = load_settings(
        [], {"size": patterns.SIZE, "resolution": 2.5, "search.starts": 3, "refine.coherence_width": 0}
    )
    solution = solve(Team(), settings, shots, quiet=True)
    assert patterns.radii(solution.weights[:, 0, :, 0], solution.lattice.step) == pytest.approx(
        patterns.TRUE_RADII, rel=0.05
    )
    assert solution.summary["open_modes"] == modes
    assert sum("beamstop leaves 1 mode open" in warning for warning in solution.summary["warnings"]) == modes


def test_a_solid_projection_behind_a_wide_beamstop_is_unreliable():
    shots = patterns.pattern_shots(patterns.counted(patterns.intensity(beamstop=4.5)))
    brief = {"search.starts": 1, "search.prior": "solid", "refine.iterations": 2, "refine.coherence_width": 0}
    settings = load_settings([], {"size": patterns.SIZE, "resolution": 2.5} | brief)
    checks = solve(Team(), settings, shots, quiet=True).summary["checks"]
    assert "The beamstop hides little" in [check["name"] for check in checks if not check["passed"]]
