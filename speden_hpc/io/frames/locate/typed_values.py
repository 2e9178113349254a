"""A geometry setting is used or refused. None is passed over in silence."""

from collections.abc import Sequence

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Layout
from speden_hpc.io.frames.locate import pixel_geometry
from speden_hpc.io.frames.stack import Stack
from speden_hpc.settings.data import DataSettings

SAME_WAVELENGTH = 0.01
"""The curvature of listed vectors gives the wavelength to about this share."""
CAMERA = ("wavelength", "distance", "pixel_size")
FACTORS = ("polarisation", "solid_angle")


def _refuse(stack: Stack, options: DataSettings, keys: Sequence[str], reason: str, other: str = "") -> None:
    typed = [f"data.{key}" for key in keys if getattr(options, key) not in (None, False, "none", "centre")]
    if typed:
        raise InputError(
            f"{' and '.join(typed)} cannot be used for {stack.name}: {reason}.\n"
            f"Leave {'it' if len(typed) == 1 else 'them'} out{other}."
        )


def _refuse_for_list(stack: Stack, options: DataSettings) -> None:
    reason = "its scattering vectors are listed, pixel by pixel"
    _refuse(stack, options, ("distance", "pixel_size", "centre", "origin", "cell"), reason)
    wavelength = stack.detector.wavelength if stack.detector else None
    if wavelength is None:
        _refuse(stack, options, ("wavelength", *FACTORS), reason)
    elif abs((options.wavelength or wavelength) / wavelength - 1) > SAME_WAVELENGTH:
        _refuse(stack, options, ["wavelength"], f"{reason}, for a wavelength of {wavelength:.4g} Å")


def refuse_unused(stack: Stack, layout: Layout, options: DataSettings) -> None:
    if layout == "volume":
        _refuse(stack, options, ("orientations", "angles"), "it is a volume", ", or give data.layout=frames")
    if stack.detector is not None or stack.vectors is not None:
        _refuse_for_list(stack, options)
        return
    if layout != "volume" and not pixel_geometry.is_on_grid(stack, options):
        return
    if stack.camera.panels is not None:
        _refuse(stack, options, ("cell", "origin"), "--detector places each of its panels")
    missing = pixel_geometry.lacking(stack, options)
    if layout == "frames" and missing and options.cell is None:
        return  # such frames are only inspected, and a note lists what they lack
    _refuse(stack, options, FACTORS, "its values lie on a grid, and are taken as corrected already")
    if options.cell is not None:
        _refuse(stack, options, CAMERA, "data.cell already gives its scale", ", or leave out data.cell")
    elif options.detector is not None:
        if stack.cell is None or options.detector not in stack.files:
            _refuse(
                stack,
                options,
                ["detector"],
                "it gives a scale only to Dragonfly's volumes, with --wavelength",
            )
        _refuse(stack, options, CAMERA[1:], "--detector already gives its scale")
    elif missing:
        _refuse(stack, options, CAMERA, "its scale needs more", f", or also give {' and '.join(missing)}")
