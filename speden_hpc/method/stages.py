"""What the method tells whoever runs it."""

from contextlib import AbstractContextManager, nullcontext

from speden_hpc.model.density_model import DensityModel
from speden_hpc.priors.priors import Priors
from speden_hpc.reduction.dataset import Dataset
from speden_hpc.runtime.stage_usage import Meter
from speden_hpc.runtime.store import Store
from speden_hpc.settings.run import Settings


class Stages:
    """This one only keeps the steps. A job's `Supervisor` also times the stages, and saves them."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.meter = Meter(store.team)
        self.warnings: list[str] = []
        """On the input."""

    def stage(self, name: str) -> AbstractContextManager[None]:
        return nullcontext()

    def accept(self, data: Dataset, model: DensityModel, priors: Priors) -> None:
        """All input has passed its checks."""

    def accept_job(self, settings: Settings) -> None:
        """The same, for a job with several maps."""
