"""Reading HDF5 files that may be damaged, or laid out otherwise than expected."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from speden_hpc.base.arrays import Array
from speden_hpc.base.errors import InputError
from speden_hpc.io.containers.lazy_array import Stored, file_size, first_bytes, reading, sides
from speden_hpc.io.containers.limits import LARGEST_RATIO, check_held

SIGNATURE = b"\x89HDF\r\n\x1a\n"
LARGEST_LAYER_BYTES = 1 << 27
UNWRITTEN_BYTES = 1 << 24
"""A dataset may be this large with nothing stored: its values are then its fill value."""


def is_hdf5(path: str) -> bool:
    head = first_bytes(path)
    return any(head[start:].startswith(SIGNATURE) for start in (0, 512, 1024, 2048))


@contextmanager
def open_hdf5(path: str) -> Iterator[Any]:
    import h5py

    with reading(path, KeyError, RuntimeError, TypeError):
        try:
            file = h5py.File(path, "r")
        except OSError:  # some network file systems have no locks
            file = h5py.File(path, "r", locking=False)
        with file:
            yield file


def is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and hasattr(node, "shape")


def find(groups: Any, *names: str) -> Any:
    """The first dataset with one of these names in a group, or in a list of groups; or None."""
    for group in groups if isinstance(groups, list) else [groups]:
        for name in names:
            if hasattr(group, "keys") and is_dataset(node := group.get(name)):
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


def stored(node: Any) -> Stored:
    """A dataset, once its file is known to hold it."""
    path, member = node.file.filename, node.name
    name, shape = f"{path}:{member}", (0,) if node.shape is None else node.shape or (1,)
    needed = (node.size or 0) * node.dtype.itemsize
    if needed > UNWRITTEN_BYTES and not node.is_virtual and not node.external:
        # Filters other than deflate can pack tighter than it does.
        ratio = 64 * LARGEST_RATIO if node.chunks and node.id.get_create_plist().get_nfilters() else 2
        held = min(node.id.get_storage_size(), file_size(path))
        check_held(name, f"{sides(shape)} values", needed, held * ratio)
    _check_filters(name, node)

    def read(start: int, stop: int) -> Array:
        with open_hdf5(path) as file:
            return file[member][start:stop] if file[member].shape else np.atleast_1d(file[member][()])

    depth = node.chunks[0] if node.chunks and node.id.get_create_plist().get_nfilters() else 1
    if depth == 1 or needed // max(shape[0], 1) * depth > LARGEST_LAYER_BYTES:
        return Stored(name, shape, node.dtype, read)

    def read_by_layers(start: int, stop: int) -> Array:
        """A compressed chunk that spans several batches is inflated once, not once for each."""
        if stop - start >= depth:
            return read(start, stop)
        firsts = range(start - start % depth, stop, depth)
        return np.concatenate([_layer(read, k, k + depth)[max(start - k, 0) : stop - k] for k in firsts])

    return Stored(name, shape, node.dtype, read_by_layers)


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


def numbers(groups: Any, *names: str) -> Array | None:
    """A small dataset as float64 with at least one axis, or None if there is none."""
    node = find(groups, *names)
    if node is None:
        return None
    with np.errstate(invalid="ignore"):
        return stored(node).real().whole().astype(float)


def needed_numbers(group: Any, *names: str) -> Array:
    return stored(require(group, *names)).real().whole().astype(float)


def scalar(groups: Any, *names: str) -> float | None:
    values = numbers(groups, *names)
    return None if values is None else float(values.flat[0])


def words(value: Any) -> str:
    """An attribute or dataset of text, in any of the ways HDF5 stores one."""
    if is_dataset(value) and hasattr(value, "file"):
        value = stored(value).whole()
    if isinstance(value, np.ndarray):
        return ":".join(words(item) for item in value.ravel()[:16].tolist())
    text = value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)
    return text.strip("\0 ").lower()
