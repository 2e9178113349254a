"""The `[data]` table of the run file: how to read the inputs."""

from speden_hpc.base.schema import FileName, Length, Section


class DataSettings(Section):
    detector: FileName | None = None
    orientations: FileName | None = None
    wavelength: Length | None = None
    mask: FileName | None = None
