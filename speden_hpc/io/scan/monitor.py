"""How strong the incident beam was during each frame of a scan."""

from collections.abc import Sequence

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.frames.orientation_tables import open_table
from speden_hpc.io.frames.stack import Stack
from speden_hpc.io.scan.motors import Motors
from speden_hpc.settings.scan import ScanSettings


def read_monitor(
    stacks: Sequence[Stack], motors: Motors | None, scan: ScanSettings, shots: Array
) -> Array | None:
    """The incident beam in each of `shots`, with a mean of 1."""
    count = sum(stack.count for stack in stacks)
    if scan.monitor_file is not None:
        name, values = scan.monitor_file, np.ravel(open_table(scan.monitor_file).values)
    elif scan.monitor is not None and motors is not None:
        name, values = f"{scan.monitor} in {motors.name}", motors.column(scan.monitor, "scan.monitor")
    elif stated := [stack.scales for stack in stacks if stack.scales is not None]:
        name, values = "scales", np.concatenate(stated)
    else:
        return None
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} numbers for {count} frames.\nGive one for each frame.")
    values = values[shots].astype(float)
    if not (usable := (values > 0) & (values < np.inf)).all():
        raise InputError(
            f"{name} is {values[~usable][0]:g} at frame {shots[~usable][0]}, which had no beam then.\n"
            "Choose another monitor, or leave that frame out with data.shots."
        )
    return values / values.mean()
