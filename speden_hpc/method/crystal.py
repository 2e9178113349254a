"""One crystal as a modulus and a phase, from one scan or from several. Every function is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speden_hpc.model.estimate import Estimate
from speden_hpc.optimise.improve import gains, shortfall
from speden_hpc.parallel.team import Team
from speden_hpc.reconstruction import Phased, Solved
from speden_hpc.refinement.cross_validation import Choice
from speden_hpc.refinement.fit_fill import FillFreedom
from speden_hpc.refinement.ranking import TIE
from speden_hpc.refinement.refine import Hyperparameters, Refined
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.scans.alignment import Alignment
from speden_hpc.scans.coupling import Coupling
from speden_hpc.scans.fit import ROUNDS, Joint, JointFit, Scan
from speden_hpc.scans.optics import transmission
from speden_hpc.scans.smoothness import Stiffness

HOPELESS = 0.5
"""A shortfall that no other stiffness makes up, so that none is tried."""
HALF_ROUNDS = 2
SPIKE = 2.0
"""A modulus that peaks so many times as high as the free blobs do has heaped a fault of the data on one spot,
which its prior hardly charges for."""


def fit_of(scans: Sequence[Phased], guesses: Sequence[Hyperparameters], coupling: Coupling) -> JointFit:
    """The scans' maps lie on each other."""
    model, settings, fitted = scans[0].model, scans[0].settings, []
    for now, guess in zip(scans, guesses, strict=True):
        is_sharp = guess.estimate(now.estimate.density, now.data.about.size).is_sharp
        freedom = None if is_sharp else FillFreedom.of(now.data, model, settings)
        optics = transmission(now.data.team, model.lattice, now.estimate.density, now.shots, settings.crystal)
        fitted.append(Scan(now.data, freedom, optics))
    return JointFit(fitted, model, coupling, settings.refine.iterations)


def first_maps(scans: Sequence[Phased], guesses: Sequence[Hyperparameters]) -> list[Estimate]:
    pairs = zip(scans, guesses, strict=True)
    return [guess.estimate(now.estimate.density, now.data.about.size) for now, guess in pairs]


def as_smooth_crystal(now: Phased, choice: Choice, store: Store) -> Solved | None:
    """One scan. None if the free blobs of `choice` predict its tuning set better. In a tie, this wins."""
    settings, guesses, earlier = now.settings, [choice.hyperparameters], now.priors.earlier
    if now.inherited is not None:
        return _half_as_crystal(now, choice, now.inherited.stiffness, store)
    is_steered = settings.refine.regularisation is not None or now.priors.fix_b_factor
    if (
        not (settings.bragg and settings.is_crystal)
        or is_steered
        or choice.tested is None
        or "final" in store
    ):
        return None
    held = [] if earlier is None else [earlier]
    fit, store = fit_of([now], guesses, Coupling.of_series(1, len(held))), store.child("crystal")

    def tested(store: Store) -> Joint | None:
        assert choice.tested is not None
        (first,) = first_maps([now], guesses)
        joint = fit.settled(fit.begin([first], held), ROUNDS, store.child("settled"))
        if earlier is not None:  # the prior is too local to smooth the noise of a dim scan's own map away
            begun = fit.begin([replace(first, density=earlier * fit.scans[0].optics)], held)
            follower = fit.settled(begun, ROUNDS, store.child("from the state before"))
            joint = joint if gains(joint.losses, follower.losses) else follower
        rival = fit.losses([choice.tested], [Alignment()])
        if shortfall(joint.losses, rival).value > HOPELESS:
            return None
        joint = fit.tuned(joint, store.child("tuned"))
        short = shortfall(joint.losses, rival)
        own, free = (_peak(now.data.team, each) for each in (fit.estimates(joint)[0], choice.tested))
        return joint if short.value <= TIE * short.error and own < SPIKE * free else None

    if (joint := store.step("tested", tested)) is None:
        return None
    log.info("An even modulus under a smooth phase explains the scan.")
    return solved_scans([now], fit, joint, store.step("final", fit.final, joint))[0]


def _half_as_crystal(now: Phased, choice: Choice, stiffness: Stiffness | None, store: Store) -> Solved | None:
    """A half is fitted as the whole was."""
    if stiffness is None:
        return None
    guesses = [choice.hyperparameters]
    fit = fit_of([now], guesses, Coupling.of_series(1, 0))
    first = replace(fit.begin(first_maps([now], guesses)), stiffness=stiffness)
    joint = store.step("crystal", fit.settled, first, HALF_ROUNDS)
    return solved_scans([now], fit, joint, joint)[0]


def _peak(team: Team, estimate: Estimate) -> float:
    """The highest modulus over the usual one."""
    modulus = np.abs(estimate.density).astype(float)
    return team.max(modulus.max(initial=0)) * team.sum(modulus.sum()) / (team.sum((modulus**2).sum()) or 1)


def solved_scans(scans: Sequence[Phased], fit: JointFit, tested: Joint, final: Joint) -> list[Solved]:
    solved = []
    for now, own, before, after in zip(
        scans, final.alignments, fit.estimates(tested), fit.estimates(final), strict=True
    ):
        chosen = Hyperparameters(now.model.b_factor, 0.0, 0.0, len(final.costs) - 1)
        choice = Choice(chosen.with_fill_of(after, now.data.about.size), before)
        if not np.any(tested.losses.counts):
            choice = replace(choice, tested=None)
        now = replace(now, data=own.turned(now.data))
        solved.append(
            Solved(**vars(now), choice=choice, final=Refined(after, final.costs), stiffness=final.stiffness)
        )
    return solved
