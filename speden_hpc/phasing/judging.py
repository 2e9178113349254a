"""Candidates judged side by side, each as a task that is saved when it ends."""

from collections.abc import Mapping
from functools import cached_property, partial

from speden_hpc.model.density_model import DensityModel
from speden_hpc.model.lattice import Density
from speden_hpc.parallel.groups import Groups
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.refinement.judge import Judge
from speden_hpc.refinement.ranking import Candidate
from speden_hpc.runtime.store import Store
from speden_hpc.runtime.tasks import run_tasks
from speden_hpc.settings.run import Settings


class Judges:
    """One on each group. Every method is collective."""

    def __init__(self, groups: Groups, data: Dataset, model: DensityModel, settings: Settings) -> None:
        self._groups = groups
        self._data = data
        self._model = model
        self._settings = settings

    def candidates(self, densities: Mapping[str, Density], store: Store) -> list[Candidate]:
        tasks = {}
        for name, density in densities.items():
            # Any group may be given any task, so each has a copy.
            copy = density if name in store else self._groups.copied(density)
            tasks[name] = partial(self._judge.candidate, copy)
        return run_tasks(self._groups, tasks, store)

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._data.on(self._groups), self._model, self._settings)
