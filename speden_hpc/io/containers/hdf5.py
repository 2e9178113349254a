"""Reading HDF5 files that may be damaged, or laid out otherwise than expected."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.hdf5_sources import check_link, check_sources, mapped_share
from speden_hpc.io.containers.lazy_array import Stored, file_size, first_bytes, reading, sides
from speden_hpc.io.containers.limits import LARGEST_FILTER_RATIO, check_held

SIGNATURE = b"\x89HDF\r\n\x1a\n"
LARGEST_LAYER_BYTES = 1 << 27
"""The most that is kept in memory of frames that were compressed together."""
UNWRITTEN_BYTES = 1 << 24
"""A dataset may be this large with nothing stored: its values are then its fill value."""
SPARSEST_VIRTUAL = 1000
"""A large virtual dataset must have a source for one value in this many."""
SWMR_READ = 0x40
"""HDF5's flag for a file that is read while another program writes it."""

_kept_open: ContextVar[tuple[ExitStack, dict[tuple[str, str], Any]] | None] = ContextVar("open", default=None)


def is_hdf5(path: str) -> bool:
    """The signature is at the start, or after a user block of 512 bytes times a power of two."""
    if first_bytes(path, len(SIGNATURE)) == SIGNATURE:
        return True
    with reading(path), open(path, "rb") as file:
        for power in range((file_size(path) // 512).bit_length()):
            file.seek(512 << power)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                return True
    return False


def _opened(path: str) -> Any:
    import h5py
    import hdf5plugin  # noqa: F401  (registers the detectors' compression filters)

    with suppress(OSError):
        return h5py.File(path, "r")
    with suppress(OSError):  # its writer has it open, or had when it was copied
        return h5py.File(path, "r", swmr=True)
    try:
        return h5py.File(path, "r", locking=False)  # some network file systems have no locks
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        raise InputError(
            f"{path} is still open for writing, or its writer did not close it.\n"
            f"Wait until it is closed. If the writer has died, run: h5clear -s {path}"
        ) from error


@contextmanager
def open_hdf5(path: str) -> Iterator[Any]:
    with reading(path, KeyError, RuntimeError, TypeError), _opened(path) as file:
        yield file


@contextmanager
def keeping_open() -> Iterator[None]:
    """Within it, each dataset is opened once. For a virtual one that takes longer than reading a frame."""
    with ExitStack() as stack:
        stack.callback(_kept_open.reset, _kept_open.set((stack, {})))
        yield


@contextmanager
def _dataset(path: str, member: str) -> Iterator[Any]:
    if (kept := _kept_open.get()) is None:
        with open_hdf5(path) as file:
            yield file[member]
        return
    stack, datasets = kept
    with reading(path, KeyError, RuntimeError, TypeError):
        if (path, member) not in datasets:
            datasets[path, member] = stack.enter_context(_opened(path))[member]
        yield datasets[path, member]


def is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and hasattr(node, "shape")


def _under_its_own_name(node: Any) -> Any:
    """HDF5 names an object by the soft link that led to it, even if the object is in another file."""
    return node if node.file.get(node.name) == node else node.file[node.ref]


def follow(group: Any, name: str) -> Any:
    """The group or dataset of this name, or None. A link to a missing file is refused."""
    node = group.get(name)
    if node is None:
        check_link(group, name)
        return None
    return node if node.id.fileno == group.id.fileno else _under_its_own_name(node)


def find(groups: Any, *names: str) -> Any:
    """The first dataset with one of these names in a group, or in a list of groups; or None.

    A name that leads to a missing file is refused, so that a lost mask is not taken for no mask.
    """
    for group in groups if isinstance(groups, list) else [groups]:
        for name in names:
            if hasattr(group, "keys") and is_dataset(node := follow(group, name)):
                return node
    return None


def require(group: Any, *names: str) -> Any:
    node = find(group, *names)
    if node is None:
        raise InputError(
            f"{group.file.filename} has no dataset {group.name.rstrip('/')}/{names[0].lstrip('/')}.\n"
            f"{listing(group.file)}"
        )
    return node


def datasets(file: Any) -> list[Any]:
    found: list[Any] = []
    file.visititems(lambda _, node: found.append(node) if is_dataset(node) else None)
    return [node for node in found if node.shape is not None]


def listing(file: Any) -> str:
    largest = sorted(datasets(file), key=lambda node: -node.size)[:6]
    names = ", ".join(f"{node.name} ({sides(node.shape) or 1})" for node in largest)
    return f"Its largest datasets are {names}." if names else "It holds no datasets."


def _is_compressed(node: Any) -> bool:
    return bool(node.chunks and node.id.get_create_plist().get_nfilters())


def _check_storage(node: Any) -> None:
    """Refuse a dataset that claims more than its file holds, or that cannot be decompressed."""
    path = node.file.filename
    name = f"{path}:{node.name}"
    needed = (node.size or 0) * node.dtype.itemsize
    if needed > UNWRITTEN_BYTES and not node.external:
        if node.is_virtual:
            held = needed * mapped_share(node) * SPARSEST_VIRTUAL
        else:
            ratio = LARGEST_FILTER_RATIO if _is_compressed(node) else 2
            held = min(node.id.get_storage_size(), file_size(path)) * ratio
        check_held(name, f"{sides(node.shape)} values", needed, int(held))
    _check_filters(name, node)


def _remarks(name: str, node: Any) -> tuple[str, ...]:
    notes = []
    if node.file.id.get_intent() & SWMR_READ:
        notes.append(f"{node.file.filename} is open for writing; only what it holds now is read.")
    share = 1.0
    if node.is_virtual:
        share = mapped_share(node)
    elif node.chunks and node.size:
        chunks = math.prod(-(-length // chunk) for length, chunk in zip(node.shape, node.chunks, strict=True))
        share = node.id.get_num_chunks() / chunks
    if share < 1 and node.fillvalue == 0:
        notes.append(f"{1 - share:.1%} of {name} was never written, and reads as zeros.")
    return tuple(notes)


def stored(node: Any) -> Stored:
    """A dataset, once its file and any that it refers to are known to hold it."""
    node = _under_its_own_name(node)
    path = node.file.filename
    member = node.name
    name = f"{path}:{member}"
    shape = (0,) if node.shape is None else node.shape or (1,)
    _check_storage(node)
    files = (path, *check_sources(node, _check_storage))

    def read(start: int, stop: int) -> Array:
        with _dataset(path, member) as dataset:
            return dataset[start:stop] if dataset.shape else np.atleast_1d(dataset[()])

    def read_last(start: int, stop: int) -> Array:
        with open_hdf5(path) as file:
            return file[member][..., start:stop]

    depth = node.chunks[0] if _is_compressed(node) else 1

    def read_by_layers(start: int, stop: int) -> Array:
        """A compressed chunk that spans several batches is inflated once, not once for each."""
        if not 0 < stop - start < depth:
            return read(start, stop)
        firsts = range(start - start % depth, stop, depth)
        return np.concatenate([_layer(read, k, k + depth)[max(start - k, 0) : stop - k] for k in firsts])

    layered = depth * math.prod(shape[1:]) * node.dtype.itemsize <= LARGEST_LAYER_BYTES
    notes = _remarks(name, node) if node.dtype.kind in "biuf" else ()
    return Stored(name, shape, node.dtype, read_by_layers if layered else read, read_last, files, notes)


@lru_cache(maxsize=3)  # frames, masks and errors
def _layer(read: Callable[[int, int], Array], start: int, stop: int) -> Array:
    return read(start, stop)


def _check_filters(name: str, node: Any) -> None:
    import h5py

    properties = node.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code = properties.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with HDF5 filter {code}, which is not installed.\n"
                "Set HDF5_PLUGIN_PATH to the folder of that filter, or repack the file with gzip."
            )


def values_of(node: Any) -> Array:
    """A small dataset as float64 with at least one axis."""
    with np.errstate(invalid="ignore"):
        return stored(node).real().whole().astype(float)


def numbers(groups: Any, *names: str) -> Array | None:
    """The values of the first dataset with one of these names, or None if there is none."""
    node = find(groups, *names)
    return None if node is None else values_of(node)


def needed_numbers(group: Any, *names: str) -> Array:
    return values_of(require(group, *names))


def scalar(groups: Any, *names: str) -> float | None:
    values = numbers(groups, *names)
    return None if values is None else float(values.flat[0])


def unit_of(node: Any, attribute: str = "units") -> str:
    """In small letters; empty if none is stated."""
    return words(node.attrs.get(attribute, node.attrs.get("unit"))).casefold()


def words(value: Any) -> str:
    """An attribute or dataset of text, in any of the ways HDF5 stores one."""
    if is_dataset(value) and hasattr(value, "file"):
        value = stored(value).whole()
    if isinstance(value, np.ndarray):
        return ":".join(words(item) for item in value.ravel()[:16].tolist())
    text = value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)
    return text.strip("\0 ").lower()
