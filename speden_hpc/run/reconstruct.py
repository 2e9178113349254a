"""The method, from shots to a validated map."""

from speden_hpc.diffraction.shots import Shots
from speden_hpc.method.macrocycles import ShotModel, cleaned, phased
from speden_hpc.method.model_frame import priors_in_frame
from speden_hpc.method.second_search import cross_validated
from speden_hpc.orientation.oriented import oriented, with_enough_free_hits
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.reduce import reduce
from speden_hpc.refinement.cross_validation import final_refinement
from speden_hpc.refinement.stray_light import with_stray_light
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.settings.run import Settings
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.half_maps import HalfSets, half_sets
from speden_hpc.validation.solved import Solved
from speden_hpc.validation.validate import validate


def reconstruct(
    shots: Shots | None, settings: Settings, run: Supervisor
) -> tuple[Solved, HalfSets, Findings]:
    """`shots` is None if the input is merged already. Collective."""
    store, found = run.store, None
    if shots is not None and not shots.has_orientations:
        settings = with_enough_free_hits(settings, shots, store)
        with run.stage("orient"):
            shots, found = oriented(shots, settings, store)
    with run.stage("read"):
        data = reduce(store.team, shots, settings, store, standard_frame=found is not None)
        data, fit = cleaned(data, shots, settings, ShotModel.of_scales(data.parameters.scales), store)
        model = choose_model(data, settings.model, store, settings.density, settings.is_crystal)
        priors = priors_in_frame(data, model, settings, store, frame_is_arbitrary=found is not None)
        run.accept(data, model, priors)
    with run.stage("search"):
        data, fit, first = phased(data, shots, model, priors, settings, fit, store)
    with run.stage("refine"):
        data = with_stray_light(data, model, priors, settings, first.estimate, store)
        tuned = cross_validated(data, model, priors, settings, first, store)
        data, first, choice = tuned.data, tuned.first, tuned.choice
        final = store.step("final", final_refinement, data, model, priors, settings, first.estimate, choice)
    with run.stage("assess"):
        solved = Solved(shots, found, fit, data, tuned.searched, model, priors, first, choice, final)
        halves = half_sets(solved, settings, store.child("halves"))
        return solved, halves, validate(solved, halves, run.warnings, settings, store)
