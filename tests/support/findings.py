"""Made-up findings for the tests of the pages."""

from dataclasses import replace

import numpy as np

from speden_hpc.base.view import View
from speden_hpc.validation.evidence import (
    Check,
    Cycle,
    Findings,
    OrientationEvidence,
    Shells,
    ShotEvidence,
    ShotFit,
    Spread,
    Start,
    Trial,
)


def wedge(side=61, degrees=40):
    """Counts in a disc, with none within half of `degrees` of the vertical."""
    up, across = np.indices((side, side)) - side // 2
    radius = np.hypot(up, across)
    counts = np.where(np.abs(across) < np.tan(np.radians(degrees / 2)) * np.abs(up), 0, 200 // (1 + radius))
    return np.where(radius <= side // 2, counts, np.nan)


def plain_findings(frame_side=64):
    """Those of a run that was given its orientations, and fitted only the scales of its shots."""
    rng = np.random.default_rng(0)
    grid = np.indices((36, 30, 24)).T
    density = sum(
        np.exp(-((grid - place) ** 2).sum(-1) / 8).T for place in rng.normal((18, 15, 12), (5, 4, 3), (40, 3))
    )
    s = (np.arange(16) + 0.5) / 64
    fall = 1 / (1 + (s / 0.2) ** 8)
    fitted = np.abs(np.fft.fftshift(np.fft.fft2(density.sum(2), (frame_side, frame_side + 6)))) ** 2 / 1e4
    fitted[frame_side // 2 + 3] = np.nan
    measured = rng.poisson(np.nan_to_num(fitted)) + 0 * fitted
    steps = np.arange(60)
    names = [("y", "z"), ("x", "z"), ("x", "y")]
    return Findings(
        verdict="unreliable",
        checks=(
            Check(
                "Starts agree", True, "The kept starts correlate at 0.97; they must reach 0.9.", "Add starts."
            ),
            Check("Held-out fit", False, "R is 0.41 on held-out shots; it must be under 0.35.", "Add shots."),
        ),
        resolution=5.0,
        resolution_criterion="where the FSC falls to 0.5",
        data_resolution=4.0,
        unit="angstrom",
        r_work=0.123,
        r_free=0.412,
        free_likelihood=0.85,
        held_out="6 of the 60 shots",
        shells=Shells(
            s,
            np.where(s < 0.01, 0, 1 - s),
            0.05 + s,
            np.where(s < 0.01, np.nan, 0.06 + 2 * s),
            s,
            fall**0.5,
            fall,
        ),
        starts=(
            *(Start(0.1 + i / 99, 1 - i * i / 99, i < 4) for i in range(7)),
            Start(np.nan, np.nan, False),
        ),
        trials=tuple(
            Trial(blur, 0.01, tuple(1 + 0.9**steps), tuple(1.1 + 0.9**steps + steps / (9 * blur)), blur == 40)
            for blur in (10, 20, 40)
        ),
        convergence=tuple(1e4 + 1e6 * 0.8**steps),
        scales=rng.lognormal(-0.125, 0.5, 2000),
        sections=tuple(
            View(f"{'xyz'[axis]} = 0", density.take(density.shape[axis] // 2, axis).T, 2.0, names[axis])
            for axis in range(3)
        ),
        projections=tuple(
            View(f"along {'xyz'[axis]}", density.sum(axis).T, 2.0, names[axis]) for axis in range(3)
        ),
        coverage=tuple(
            View(f"s{'xyz'[axis]} = 0", wedge(degrees=40 * (axis == 1)), 1 / 120, (f"s{a}", f"s{b}"))
            for axis, (a, b) in enumerate(names)
        ),
        shot_fits=(ShotFit(0, measured, fitted), ShotFit(31, measured[::-1], fitted[::-1])),
        warnings=("The header's centre is 2 pixels from the pattern's; the pattern's was used.",),
    )


def full_findings():
    """Every field is filled."""
    rng = np.random.default_rng(1)
    plain = plain_findings()
    fit = plain.shot_fits[0]
    blank = ShotFit(7, rng.poisson(0.05, fit.measured.shape) + 0 * fit.fitted, fit.fitted)
    up, across = np.indices(fit.measured.shape) - 30
    views = rng.normal(size=(2000, 3)) * (1, 1, 0.6)
    return replace(
        plain,
        half_set_note="With only 30 shots in each half, this curve does not count toward the verdict.",
        notes=("The file gives no polarisation, so none was assumed.", "3 blank shots were left out."),
        shots=ShotEvidence(
            fitted=("the scale of each shot", "a background", "the orientations"),
            spreads=(
                Spread("scale", "", plain.scales),
                Spread("orientation change", "degrees", rng.rayleigh(1.5, 2000)),
            ),
            background=20 / (9 + up**2 + across**2 / 9) + 0 * fit.fitted,
            background_share=0.23,
            best=(fit,),
            rejected=(blank,),
            rejected_count=12,
            cycles=(
                Cycle("", 1.5, True),
                Cycle("background", 1.2, True),
                Cycle("sizes", 1.25, False),
                Cycle("orientations", 1.1, True),
            ),
        ),
        orientation=OrientationEvidence(
            views / np.linalg.norm(views, axis=1, keepdims=True),
            2.4,
            tuple(40 / (1 + 50 * 0.6 ** np.arange(20))),
        ),
    )
