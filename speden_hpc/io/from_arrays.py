"""A data set from arrays in memory, checked and corrected as files are."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from speden_hpc.base.errors import InputError
from speden_hpc.diffraction.shots import Shots
from speden_hpc.io.containers.lazy_array import Stored, in_memory, sides
from speden_hpc.io.frames.build_shots import Need, assemble
from speden_hpc.io.frames.locate.panel_geometry import listed_detector
from speden_hpc.io.frames.orientation_tables import orientations_of, table_of
from speden_hpc.io.frames.stack import Stack, bare_stack, frame_reader, one_for_all_frames, per_shot
from speden_hpc.io.open_shots import read_extras, with_detector_files
from speden_hpc.io.scan.open_scan import assemble_scan
from speden_hpc.settings.data import DataSettings
from speden_hpc.settings.run import Settings


def _array(name: str, values: ArrayLike) -> Stored:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}\nGive rows of one length.") from error
    in_memory(name, array).real()
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return in_memory(name, array)


def _on_vectors(frames: Stored, vectors: Stored, options: DataSettings) -> Stack:
    shape = vectors.shape[:-1]
    if vectors.shape[-1] != 3 or shape not in (frames.shape, frames.shape[1:]):
        raise InputError(
            f"frames is {sides(frames.shape)} but vectors is {sides(vectors.shape)}.\n"
            "Give vectors the shape of one frame, with a last axis of 3."
        )
    frames = frames.as_one_frame() if frames.shape == shape else frames
    detector, _ = listed_detector("vectors", vectors.whole().reshape(-1, 3).astype(float), shape, options)
    return Stack("frames", "arrays", frames.shape[0], shape, frames.read, layout="frames", detector=detector)


def _are_samples_in_3d(stack: Stack, options: DataSettings) -> bool:
    """One frame whose vectors leave the plane needs no orientation."""
    oriented = options.orientations is not None or options.angles is not None
    if oriented or stack.count > 1 or stack.detector is None or options.layout == "pattern":
        return False
    return bool(stack.detector.vectors[:, 2].any())


def shots_from_arrays(
    frames: ArrayLike,
    *,
    vectors: ArrayLike | None = None,
    orientations: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    sigmas: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    response: ArrayLike | None = None,
    background: ArrayLike | None = None,
    options: DataSettings | None = None,
    need_orientations: Need = True,
    bragg: Settings | None = None,
) -> Shots:
    """Every rank passes the same arrays, which are neither copied nor changed; a memory map will do.

    `frames` is (shots, ...), or one pattern or volume, with NaN where there is no value. `vectors` is
    (..., 3) in 1/Å, with `response` for what multiplies |F|² in each pixel; without them the geometry
    comes from `options`. `orientations` has a quaternion, a matrix or three Euler angles for each shot.
    A `mask` is true where a pixel is bad, unless `options.mask_marks` says otherwise.
    `bragg` holds the run's settings if the frames are a scan through a Bragg peak; a window is then copied.
    """
    options = options or DataSettings()
    values = _array("frames", frames)
    if vectors is not None:
        stack = _on_vectors(values, _array("vectors", vectors), options)
        if orientations is None and _are_samples_in_3d(stack, options):
            orientations = [[1, 0, 0, 0] if options.quaternion_order == "wxyz" else [0, 0, 0, 1]]
    else:
        stack = replace(bare_stack(values, "arrays", ""), files=())
        (stack,) = with_detector_files([(stack, options.detector)], options)
    if response is not None:
        if stack.detector is None:
            raise InputError("response needs vectors.\nGive both, or let the geometry decide the response.")
        factors = one_for_all_frames(_array("response", response), stack.shape)
        stack = replace(stack, detector=replace(stack.detector, response=factors))
    if sigmas is not None:
        stack = replace(stack, sigmas=frame_reader(_array("sigmas", sigmas), stack.count, stack.shape))
    if scales is not None:
        given = per_shot("frames", "scales", _array("scales", scales).whole().astype(float), stack.count)
        stack = replace(stack, scales=np.broadcast_to(given, stack.count))
    extras = read_extras(options, stack.shape, rocking=bragg is not None)
    if orientations is not None:
        table = table_of("orientations", np.atleast_2d(_array("orientations", orientations).whole()))
        extras = replace(extras, orientations=orientations_of(table, options, rocking=bragg is not None))
    if mask is not None:
        extras = replace(extras, mask=_array("mask", mask))
        options = options.model_copy(update={"mask_marks": options.mask_marks or "bad"})
    if background is not None:
        level = _array("background", background)
        extras = replace(extras, background=level if level.size > 1 else float(level.whole().flat[0]))
    if bragg is not None:
        return assemble_scan([stack], extras, bragg.model_copy(update={"data": options}))
    return assemble([stack], options, extras, need_orientations)
