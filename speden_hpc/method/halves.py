"""The two halves of the data, each ready to be solved on a group of ranks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from speden_hpc.comparison.lattice_fsc import low_passed
from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.fit_shots import ITERATIONS as CYCLE_ITERATIONS
from speden_hpc.model.lattice import Density
from speden_hpc.model.values import nearest_allowed
from speden_hpc.observations.observations import WORK
from speden_hpc.observations.shot_table import ShotTable
from speden_hpc.parallel.groups import Groups
from speden_hpc.phasing.batches import BATCH, PAIR, Starts, group_count
from speden_hpc.phasing.multistart import has_converged
from speden_hpc.reconstruction import FittedShots, Inherited, Merged, Solved
from speden_hpc.reduction.dataset import Dataset, Halving
from speden_hpc.reduction.reduce import reduce_again
from speden_hpc.reduction.stream import Stream
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.store import Store
from speden_hpc.shots.ab_initio.find import FoundOrientations
from speden_hpc.validation.half_maps import shared_s

MOST_ITERATIONS = 20
"""A half map only has to show what the halves share. So it gets so many, and one cycle of each kind."""
PAIR_AGREEMENT = 0.85
"""Two starts that agree so well have found the particle. Stuck ones share only its outline."""


def halves_of(
    whole: Solved, halving: Halving | None, store: Store
) -> tuple[Groups, dict[str, Callable[[Store], Merged]]]:
    """By name, what makes each half on its group; none if they are not to be solved. Collective."""
    team, settings = whole.data.team, whole.settings
    groups = Groups(team, group_count(team.size, whole.model.lattice, len(WORK), settings.search.groups))
    if halving is None:
        return groups, {}
    log.info("Solving each half of the %s on its own, to test the map.", halving)
    data, searched, fit = whole.data, whole.searched, None
    if halving == "shots" and whole.shots is not None and _may_have_learnt(whole):
        if whole.orientations is None:
            fit = _as_given(whole, groups)
        else:
            data, searched = _as_found(whole, whole.shots, whole.orientations, store), None
    if groups.count > 1:
        data, searched = data.on(groups), searched and searched.on(groups)
    chosen = whole.choice.hyperparameters
    # The whole's number of iterations was chosen for a map that its cycles had refined already.
    skipped = 0 if fit else sum(cycle.kept for cycle in whole.fit.cycles[1:])
    missed = skipped * min(CYCLE_ITERATIONS, settings.refine.iterations)
    chosen = replace(chosen, iterations=min(chosen.iterations + missed, MOST_ITERATIONS))
    # Where all the data were easy, a half that fails has been unlucky.
    phases = whole.phases
    prior, was_easy = (None, True) if phases is None else (phases.prior, has_converged(phases, 1))
    most, outline = min(settings.search.starts, 2 * BATCH if was_easy else BATCH), None
    if halving == "photons" and phases is not None:  # a map from a model could pass its bias on
        most = most if data.about.flat else min(most, PAIR)  # starts on a pattern are cheap, and often stick
        was_easy, outline = False, groups.copied(_outline(whole))

    def half_on(half: int, store: Store) -> Merged:
        # No two searches share a random start.
        starts = Starts(most, 1024 * (half + 1), prior, PAIR_AGREEMENT, was_easy, outline=outline)
        if fit is None or whole.shots is None:
            own, start = data.half_and_tuning(half, halving), FittedShots(ShotTable())
            shots = whole.shots if settings.bragg else None  # for its optics
            starts = replace(starts, unfilled=searched and searched.half_and_tuning(half, halving))
        else:
            own = replace(data, split=data.split.of_half(half))
            own, shots, start = (
                reduce_again(own, Stream(data.team, whole.shots, store.poll), fit.table),
                whole.shots,
                fit,
            )
        return Merged(
            settings=settings.with_shots(cycles=min(settings.shots.cycles, 1)),
            shots=shots,
            data=own,
            fit=start,
            series=whole.series,
            inherited=Inherited(whole.model, starts, chosen, whole.stiffness),
        )

    return groups, {f"half {half + 1}": partial(half_on, half) for half in WORK}


def _outline(whole: Solved) -> Density:
    """Half of the photons of one pattern or scan are a harder search than all, and a failed search says
    nothing of the noise. So these halves begin at a blurred copy of the map, as those of cryo-EM do."""
    data, model = whole.data, whole.model
    blurred = low_passed(data.team, model, whole.final.estimate.density, 1 / shared_s(data.about))
    return nearest_allowed(model.kind, blurred)


def _may_have_learnt(whole: Solved) -> bool:
    """A shot that is turned to fit the map, or the other half, learns some of that half's noise."""
    return any(cycle.kept and set(cycle.fitted) - {"scales"} for cycle in whole.fit.cycles[1:])


def _as_found(whole: Solved, shots: Shots, found: FoundOrientations, store: Store) -> Dataset:
    """At the orientations from before the halves met. Each shot keeps its other numbers."""
    table = replace(whole.fit.table, orientations=found.table.orientations)
    return reduce_again(whole.data, Stream(whole.data.team, shots, store.poll), table)


def _as_given(whole: Solved, groups: Groups) -> FittedShots:
    """Each half then fits its own orientations, sizes and shifts."""
    table = replace(whole.fit.table, orientations=None, errors=None, relocated=None, sizes=None, shifts=None)
    return FittedShots(table.each(groups.copied), whole.fit.flaws)
