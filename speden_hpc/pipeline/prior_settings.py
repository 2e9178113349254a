"""The `[prior]` table of the run file: what is known of the particle beforehand."""

from speden_hpc.base.schema import Section


class PriorSettings(Section):
    pass
