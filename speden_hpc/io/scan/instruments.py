"""What a beamline's SPEC file leaves unsaid: the axes of its circles, and how its detector is mounted."""

import re

from speden_hpc.base.errors import InputError
from speden_hpc.io.scan.spec import SpecScan
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.scan import ScanSettings

ANGSTROMS_PER_MM = 1e7
TIMEPIX_PIXEL = 55e4
"""55 µm, in Å."""
LARGEST_KEV = 1000.0
"""34-ID-C has logged its energy in keV and in eV."""


def with_instrument(
    spec: SpecScan | None, options: DataSettings, scan: ScanSettings
) -> tuple[DataSettings, ScanSettings, list[str]]:
    """Fill in the settings that are left out, if the SPEC file is that of a known instrument."""
    if spec is None or not re.search(r"^#UIMDET +34idcTIM", spec.header, re.MULTILINE):
        return options, scan, []
    lengths = {"pixel_size": TIMEPIX_PIXEL}
    if options.distance is None:
        lengths["distance"] = float(spec.column("camdist", "data.distance")[0]) * ANGSTROMS_PER_MM
    mounting: dict[str, object] = {"detector": ("Delta:y", "Gamma:-x"), "rows": "-y", "columns": "x"}
    if scan.step is None and options.angles is None:
        mounting["sample"] = ("Theta:y",)
    if options.wavelength is None and scan.energy is None:
        energy = float(spec.column("Energy", "scan.energy")[0])
        if not energy > 0:
            raise InputError(f"{spec.name} has an Energy of {energy:g}.\nGive --set scan.energy=KEV.")
        mounting["energy"] = energy / 1000 if energy > LARGEST_KEV else energy
    if region := re.search(r"^#UIMR5 +(\d{1,5}) +\d+ +(\d{1,5}) ", spec.header, re.MULTILINE):
        mounting["region"] = (int(region[2]), int(region[1]))
    options = options.model_copy(update={k: v for k, v in lengths.items() if getattr(options, k) is None})
    scan = scan.model_copy(update={k: v for k, v in mounting.items() if getattr(scan, k) is None})
    return options, scan, ["The SPEC file is from APS 34-ID-C, whose circles and detector are known."]
