"""What the map leaves unexplained in the frames, by shot and across the detector."""

from dataclasses import replace
from functools import partial

from speden_hpc.intensity.sources import map_intensity
from speden_hpc.reconstruction import Solved
from speden_hpc.reduction.stream import Stream
from speden_hpc.settings.run import OrientSettings, Settings, ShotSettings
from speden_hpc.shots.survey import Sample, Survey
from speden_hpc.validation.evidence import Check

FEWEST_SHOTS = 10
"""With fewer, what stays still on the detector cannot be told from speckles."""
MOST_STILL = 0.5
MOST_MISFITTING = 0.3
"""Of the shots that are used."""


def residuals_of(solved: Solved) -> Survey | None:
    """By the survey that would turn any fit on; None if the shots are too few. Collective."""
    data, shots, estimate = solved.data, solved.shots, solved.final.estimate
    if shots is None or shots.layout != "frames" or shots.count < FEWEST_SHOTS:
        return None
    open_to_all = {
        "shots": ShotSettings(),
        "orient": OrientSettings(refine=None if solved.fit.flaws.lost else False),
    }
    settings = solved.settings.model_copy(update=open_to_all)
    sample = Sample(Stream(data.team, shots), data.split, data.about.s_max, settings)
    intensity_of = partial(map_intensity, data, solved.model, photon=sample.source.photon)
    intensity = sample.scored(intensity_of(estimate), solved.fit.table)[0]
    if _forbids_background(solved.settings):  # a floor would stand in for its round part
        intensity = replace(intensity_of(replace(estimate, fill=None)), misfit=intensity.misfit)
    return sample.surveyed(intensity, solved.fit.table, solved.fit.flaws)


def _forbids_background(settings: Settings) -> bool:
    return settings.shots.background is False or not settings.shots.cycles


def background_checks(residuals: Survey | None, settings: Settings) -> list[Check]:
    if residuals is None or not (residuals.flaws.background and _forbids_background(settings)):
        return []
    finding = "A background is left unfitted: some of the light does not turn with the particle."
    advice = "Leave shots.background and shots.cycles at their defaults, or give data.background."
    return [Check("The background is fitted", False, finding, advice)]


def detector_warnings(residuals: Survey | None) -> list[str]:
    if residuals is None or residuals.still <= MOST_STILL:
        return []
    return [
        "A background or bad pixels are left unfitted: beyond noise, one place on the detector is "
        f"{100 * residuals.still:.0f} % off the prediction in all shots.\n"
        "Give --set shots.background=true or data.background, or mask the place that `speden inspect` shows."
    ]


def misfit_checks(residuals: Survey | None) -> list[Check]:
    if residuals is None:
        return []
    passed = residuals.misfitting <= MOST_MISFITTING
    finding = (
        f"{100 * residuals.misfitting:.0f} % of the shots that were used fit far worse than the rest; "
        f"a perfect map leaves 0 %, and {100 * MOST_MISFITTING:.0f} % is allowed."
    )
    finding = finding if passed else f"The shots are largely junk, or wrongly oriented. {finding}"
    advice = "Choose single hits with data.shots, or give --set shots.junk=true --set orient.refine=true."
    return [Check("The shots show one particle", passed, finding, advice, residuals.misfitting)]
