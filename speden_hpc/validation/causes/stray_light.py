"""A background that the settings have kept out of the fit."""

from dataclasses import replace

from speden_hpc.reduction.stream import Stream
from speden_hpc.refinement.shots.reference import map_reference
from speden_hpc.refinement.shots.survey import survey
from speden_hpc.settings.run import Settings, ShotSettings
from speden_hpc.validation.causes.residuals import FEWEST_SHOTS
from speden_hpc.validation.evidence import Check
from speden_hpc.validation.solved import Solved


def unfitted_background_checks(solved: Solved, settings: Settings) -> list[Check]:
    """By the test that would have turned its fit on. Collective."""
    data, shots = solved.data, solved.shots
    was_forbidden = settings.shots.background is False or not settings.shots.cycles
    if not was_forbidden or shots is None or shots.layout != "frames" or shots.count < FEWEST_SHOTS:
        return []
    # A floor would stand in for the round part of the background.
    reference = map_reference(data, solved.model, replace(solved.final.estimate, fill=None))
    allowed = settings.model_copy(update={"shots": ShotSettings()})
    found = survey(Stream(data.team, shots), data, reference, solved.fit.flaws, allowed)
    if not data.team.broadcast(found.flaws.background):
        return []
    finding = "A background is left unfitted: some of the light does not turn with the particle."
    advice = "Leave shots.background and shots.cycles at their defaults, or give data.background."
    return [Check("The background is fitted", False, finding, advice)]
