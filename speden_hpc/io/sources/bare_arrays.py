"""Frames in a file that says nothing of the experiment: a plain array, a detector image, or raw binary."""

from contextlib import suppress

from speden_hpc.base.errors import InputError
from speden_hpc.io.containers import raw
from speden_hpc.io.containers.lazy_array import Stored, sides, split_member
from speden_hpc.io.containers.open_array import container_of, open_array
from speden_hpc.io.containers.text import text_head
from speden_hpc.io.frames.orientation_tables import open_table
from speden_hpc.io.frames.stack import Stack, bare_stack
from speden_hpc.io.sources.dragonfly import output as dragonfly_output
from speden_hpc.io.sources.dragonfly import photons as dragonfly_photons
from speden_hpc.settings.data import DataSettings

KNOWN = (
    "CXI, NeXus, Dragonfly, Condor, skopi, cmtip, Hawk, .npy, .npz, .mat, TIFF, EDF, CBF, MRC, HDF5 "
    "or a reflection list"
)


def _stated_count(options: DataSettings) -> int | None:
    """How many shots the user has given an orientation."""
    if isinstance(options.angles, tuple):
        return len(options.angles)
    if (name := options.orientations or options.angles) is not None and name != "find":
        with suppress(InputError):  # reported when the orientations themselves are read
            return len(open_table(name).values)
    return None


def _matlab_frames_are_last(array: Stored, options: DataSettings) -> bool:
    """MATLAB's habit is frames(:, :, k), but a stack that came from Python has its frames first."""
    signs_of_frames = (
        options.orientations,
        options.angles,
        options.shots,
        options.distance,
        options.detector,
    )
    if options.layout == "volume" or not (options.layout or any(signs_of_frames)):
        return False
    first, middle, last = array.shape
    count = _stated_count(options)
    if first != last and count in (first, last):
        return count == last
    if first != last and middle in (first, last):  # square frames
        return middle == first
    raise InputError(
        f"{array.name} is {sides(array.shape)}, and its frames may run along the first axis or the last.\n"
        "Say which: --set data.frame_axis=last for frames(:, :, k), or --set data.frame_axis=first."
    )


def _frames_first(array: Stored, container: str | None, options: DataSettings) -> Stored:
    if len(array.shape) < 3 or options.frame_axis == "first":
        return array
    if options.frame_axis == "first two":
        return array.first_axes_joined()
    if options.frame_axis == "last":
        return array.last_axis_first()
    is_stack = container == "MATLAB" and len(array.shape) == 3 and min(array.shape) > 1
    if is_stack and _matlab_frames_are_last(array, options):
        return array.last_axis_first().noting("The frames run along the last axis (data.frame_axis).")
    return array


def _read_headerless(path: str, options: DataSettings) -> Stack:
    """Dragonfly's photons, whose header has no signature, or a cube or square of float64."""
    header = dragonfly_photons.photon_header(path)
    side = dragonfly_output.cube_side(path)
    if header is not None:
        try:
            return dragonfly_photons.read_binary_photons(path)
        except InputError:  # the first values of a cube or square may look like a header with no frames
            if header[0] > 0 or (side is None and raw.open_square(path) is None):
                raise
    square = None if options.layout == "volume" else raw.open_square(path)
    if square is not None and (side is None or options.layout or raw.is_square_not_cube(square, side)):
        return bare_stack(square, "raw binary", path)
    if side is not None:
        return dragonfly_output.read_cube(path, side, options)
    raise InputError(
        f"{path} is damaged, or of a format that is not known.\nGive {KNOWN}. "
        "For raw binary frames, give --set data.raw_shape=ROWS,COLUMNS and --set data.raw_type=TYPE."
    )


def read_bare(name: str, options: DataSettings) -> Stack:
    path, _ = split_member(name)
    container = container_of(path)
    if options.raw_shape is not None:
        if container is not None and not options.raw_offset:
            raise InputError(f"{path} is {container}, and states its own shape.\nLeave out data.raw_shape.")
        frames = raw.open_frames(path, options.raw_shape, options.raw_type, options.raw_offset)
        return bare_stack(frames, "raw binary", path)
    if options.raw_type is not None or options.raw_offset:
        raise InputError(
            f"data.raw_type and data.raw_offset need the shape of a frame of {path}.\n"
            "Give --set data.raw_shape=ROWS,COLUMNS, or leave them out."
        )
    if container is None and text_head(path) is None:
        return _read_headerless(path, options)
    return bare_stack(_frames_first(open_array(name), container, options), container or "text", path)
