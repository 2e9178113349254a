"""The stages of a run, in order: read, search, refine, assess, write."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from speden_hpc.diffraction.shots import Shots
from speden_hpc.model.lattice import Density, Lattice
from speden_hpc.model.partial_coherence import unfaded
from speden_hpc.observations.observations import FREE, WORK
from speden_hpc.orientation.convention_check import convention_warnings
from speden_hpc.parallel.team import Team
from speden_hpc.phasing.multistart import Found, search, spectra_of
from speden_hpc.priors.priors import Knowledge, knowledge_of
from speden_hpc.reduction.choose_lattice import SPACING_AND_ETA
from speden_hpc.reduction.dataset import Problem, pose
from speden_hpc.reduction.reduce import Reading, may_fit_scales, read
from speden_hpc.refinement.cross_validation import choose_recipe, first_recipe, refined
from speden_hpc.refinement.from_model import settled
from speden_hpc.refinement.refine import Recipe, as_smeared, on_scale
from speden_hpc.refinement.shot_scales import with_refined_scales, with_rough_scales
from speden_hpc.run import outputs, resume_checks
from speden_hpc.run.runfile import as_keys, to_toml, with_values
from speden_hpc.runtime.progress import log
from speden_hpc.runtime.stage_usage import Meter, Usage
from speden_hpc.runtime.store import Journal
from speden_hpc.settings.run import Settings
from speden_hpc.validation.evidence import Findings
from speden_hpc.validation.previews import shot_fits
from speden_hpc.validation.validate import assess, half_fsc


@dataclass(frozen=True)
class Solution:
    lattice: Lattice
    weights: Density
    summary: dict[str, Any]


class Run:
    """Each stage skips what the journal already holds."""

    def __init__(self, team: Team, settings: Settings, shots: Shots | None, journal: Journal) -> None:
        self.team, self.settings, self.shots, self.journal = team, settings, shots, journal
        self.folder = None if settings.out is None else Path(settings.out)
        self.meter = meter = Meter(team, [Usage(**usage) for usage in journal.record.get("stages", [])])
        journal.before_saving = lambda record: record.update(stages=list(map(asdict, meter.stages)))

    def complete(self) -> Solution:
        journal, stage = self.journal, self.meter.stage
        with stage("read"):
            problem = self._read()
            knowledge = knowledge_of(problem)
            self._begin(problem, knowledge)
        with stage("search"):
            found, start = self._first_map(problem, knowledge, "search")
        journal.save()
        with stage("refine"):
            if journal.record.get("scales/varies"):
                problem, start = with_refined_scales(problem, knowledge, start, journal)
            recipe = self._first_recipe(problem, knowledge, start, may_search=found is not None)
        searched = problem
        if "smeared/recipe" in journal.record:
            # A search that takes filled minima at face value bends the particle to fill them.
            log.info("The intensities are smeared by about %g of a speckle: searching again.", recipe.smear)
            with stage("search"):
                searched = _smeared(problem, journal.volumes["smeared/density"], recipe)
                found, start = self._first_map(searched, knowledge, "second search")
        with stage("refine"):
            recipe = choose_recipe(problem, knowledge, start, recipe, journal)
            density = refined(problem, knowledge, (*WORK, FREE), start, recipe, journal, "final")
        journal.save()
        with stage("assess"):
            fsc = half_fsc(problem, searched, found, recipe, journal)
            findings = assess(problem, found, recipe, density, fsc, journal, journal.record["warnings"])
            findings = replace(findings, shot_fits=shot_fits(problem, self.shots, density, recipe.b_factor))
        if fsc is not None:
            journal.save()
        weights = unfaded(self.team, problem.lattice, density, recipe.smear / problem.about.size)
        return self._write(
            problem, findings, recipe, knowledge.centre, knowledge.for_output(problem, weights)
        )

    def _read(self) -> Problem:
        team, settings, shots, journal = self.team, self.settings, self.shots, self.journal
        for note in shots.notes if shots else ():
            log.info("%s", note)
        problem = pose(team, settings, self._checked_reading(), journal.remember)
        log.info("%s", outputs.opening_words(problem))
        for warning in journal.remember("warnings", lambda: team.on_root(lambda: self._doubts(problem))):
            log.warning("%s", warning)
        if may_fit_scales(shots, settings) and problem.observations.shot is not None:
            problem = with_rough_scales(problem, journal)
        return problem

    def _checked_reading(self) -> Reading:
        reading = read(self.team, self.shots, self.settings, self.journal.poll)
        resume_checks.check_data(self.team, self.journal, reading)
        return reading

    def _doubts(self, problem: Problem) -> list[str]:
        about, data = problem.about, self.settings.data
        if self.shots is None:
            return []
        return convention_warnings(
            self.shots, about.size, about.limit, data.quaternion_order, data.invert_rotations
        )

    def _begin(self, problem: Problem, knowledge: Knowledge) -> None:
        """The input has passed: only now is anything of an earlier run replaced."""
        team, journal, folder, keys = self.team, self.journal, self.folder, as_keys(self.settings)
        if folder is None:
            return
        known, resolved = resume_checks.digests(team, knowledge.files), _resolved(problem)
        resume_checks.check_files(folder, journal.remember("knowledge", lambda: known), known)
        if "settings" not in journal.record:
            resume_checks.clear(team, folder)
        given = journal.remember("settings", lambda: keys)
        if keys[resume_checks.MORE] > given[resume_checks.MORE]:
            given[resume_checks.MORE] = keys[resume_checks.MORE]
            _forget_refinements(journal)
            team.on_root(lambda: (folder / outputs.SUMMARY).unlink(missing_ok=True))
        journal.record["resolved"] = as_keys(resolved)
        journal.save()
        team.on_root(lambda: outputs.write_text(folder / outputs.RUN_FILE, to_toml(resolved)))

    def _first_map(self, problem: Problem, knowledge: Knowledge, name: str) -> tuple[Found | None, Density]:
        if knowledge.start is not None or not self.settings.search.starts:
            return None, settled(problem, knowledge, self.journal)
        found = search(problem, WORK, self.journal, name, self.settings.search.starts)
        if knowledge.frame is None:
            return found, found.density
        spectra = spectra_of(problem)
        moved = spectra.aligned(spectra.of(found.density), spectra.of(knowledge.frame))
        return found, spectra.density(moved).clip(0)

    def _first_recipe(
        self, problem: Problem, knowledge: Knowledge, start: Density, may_search: bool
    ) -> Recipe:
        """The trials' choice. If it has a smear, it is set aside for a second search and new trials."""
        journal = self.journal
        if "smeared/recipe" in journal.record:
            return Recipe(**journal.record["smeared/recipe"])
        recipe = choose_recipe(problem, knowledge, start, first_recipe(problem), journal)
        if recipe.smear and may_search:
            journal.record["smeared/recipe"] = asdict(recipe)
            journal.volumes["smeared/density"] = journal.volumes.get("trial/best", start)
            journal.forget("trial/")
        return recipe

    def _write(
        self,
        problem: Problem,
        findings: Findings,
        recipe: Recipe,
        centre: tuple[float, ...],
        weights: Density,
    ) -> Solution:
        team, folder = self.team, self.folder
        lattice, run_file = (
            outputs.output_lattice(problem.lattice, recipe.b_factor),
            to_toml(_resolved(problem)),
        )
        if folder is not None:
            with self.meter.stage("write"):
                findings = outputs.write_volumes(
                    problem, folder, lattice, weights, centre, findings, run_file
                )
        summary = outputs.summary_of(problem, findings, recipe, self.meter.stages) | {"centre": list(centre)}
        if folder is not None:
            team.on_root(lambda: outputs.write_pages(problem, folder, findings, summary, run_file))
        return Solution(lattice, weights, summary)


def _smeared(problem: Problem, density: Density, recipe: Recipe) -> Problem:
    observations = problem.observations
    sampler = problem.sampler(observations)
    density = on_scale(observations, sampler, density, recipe.b_factor)
    return replace(problem, observations=as_smeared(problem, observations, sampler, density, recipe))


def _forget_refinements(journal: Journal) -> None:
    """More iterations are asked for: keep the searches, and refine again from their maps."""
    halves = [f"half {half + 1}/{part}" for half in WORK for part in ("refined", "state", "costs")]
    for prefix in ("trial/", "final/", *halves):
        journal.forget(prefix)


def _resolved(problem: Problem) -> Settings:
    """The settings with what was worked out filled in. What held-out data choose stays automatic."""
    about, lattice, settings = problem.about, problem.lattice, problem.settings
    return with_values(
        settings,
        {
            "size": about.size,
            "resolution": settings.resolution or 1 / about.limit,
            "read.merge": problem.observations.shot is None,
            "model.spacing": settings.model.spacing or SPACING_AND_ETA[settings.model.lattice][0],
            "model.eta": lattice.eta,
            "model.box": settings.model.box or lattice.box[0] * lattice.step / about.size,
            "model.cell": lattice.cell[0] / lattice.box[0],
            "refine.likelihood": problem.likelihood,
        },
    )
