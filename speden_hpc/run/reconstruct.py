"""The method, from shots to a validated map."""

from dataclasses import dataclass

from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.density_model import DensityModel
from speden_hpc.orientation.oriented import oriented
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.choose_model import choose_model
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.reduction.reduce import reduce
from speden_hpc.refinement.cross_validation import cross_validate
from speden_hpc.refinement.first_map import first_map
from speden_hpc.refinement.macrocycles import ShotModel, cleaned, phased
from speden_hpc.refinement.model_frame import priors_in_frame
from speden_hpc.refinement.refine import Hyperparameters, Refined, refine, without_partial_coherence
from speden_hpc.refinement.stray_light import with_stray_light
from speden_hpc.run.supervisor import Supervisor
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings
from speden_hpc.validation.causes.found_orientations import with_orientations
from speden_hpc.validation.causes.negative_density import negative_density_warnings
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.half_maps import half_sets
from speden_hpc.validation.validate import validate


@dataclass(frozen=True)
class Reconstruction:
    data: Dataset
    model: DensityModel
    priors: Priors
    fit: ShotModel
    chosen: Hyperparameters
    final: Refined
    findings: Findings
    shots: Shots | None
    """With their orientations, given or found."""


def reconstruct(shots: Shots | None, settings: Settings, store: Store, run: Supervisor) -> Reconstruction:
    """`shots` is None if the input is merged already. Collective."""
    found = None
    if shots is not None and not shots.has_orientations:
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
        guess = Hyperparameters.first(model, settings.refine)
        choice = store.step("cross-validation", cross_validate, data, model, priors, settings, first, guess)
    searched = data
    if choice.hyperparameters.coherence_width and first.may_be_searched_again:
        # A search that takes filled minima at face value bends the particle to fill them.
        guess, again = choice.hyperparameters, store.child("coherence")
        with run.stage("search"):
            searched = without_partial_coherence(data, model, guess, choice.tested or first.estimate)
            first = first_map(searched, model, priors, settings, again)
        with run.stage("refine"):
            choice = again.step(
                "cross-validation", cross_validate, data, model, priors, settings, first, guess
            )
    chosen = choice.hyperparameters
    with run.stage("refine"):
        final = store.step("final", refine, data, model, priors, settings.refine, first.estimate, chosen)
    with run.stage("assess"):
        halves = half_sets(data, searched, shots, model, settings, fit, first, chosen, store.child("halves"))
        findings = validate(data, model, first.phases, choice, final, halves)
        if findings.verdict != "reliable":
            run.warn(negative_density_warnings(data, model, settings, first.phases, store))
    return Reconstruction(data, model, priors, fit, chosen, final, with_orientations(findings, found), shots)
