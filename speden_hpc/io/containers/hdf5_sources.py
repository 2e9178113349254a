"""The other files that an HDF5 file refers to: external links, virtual datasets and external storage.

HDF5 treats a link to a missing file as an absent name, and gives zeros for a missing virtual source.
Both are refused here, by the name of what is missing.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from speden_hpc.base.errors import InputError

DEEPEST = 16
"""Links or virtual datasets in a row. It is HDF5's own limit for links, and ends a circle."""
LONGEST_GAP = 100
"""How far beyond a missing numbered source to look for others."""


def _locate(target: str, parent: str, variable: str) -> str | None:
    """Where HDF5 finds the file `target` that `parent` names, by its documented order of search."""
    if Path(target).is_absolute():
        if os.path.isfile(target):
            return target
        target = Path(target).name
    folder = str(Path(parent).parent)
    prefixes = [part.replace("${ORIGIN}", folder) for part in os.environ.get(variable, "").split(":") if part]
    places = (
        os.path.join(prefix, target) for prefix in (*prefixes, folder, "", str(Path(parent).resolve().parent))
    )
    return next(filter(os.path.isfile, places), None)


def _refusal(name: str, target: str, fault: str) -> InputError:
    return InputError(
        f"{name} takes its values from {target}, which {fault}.\n"
        "Put a whole copy of that file beside the one that refers to it."
    )


def check_link(group: Any, name: str, depth: int = 0) -> None:
    """Refuse a name that could not be opened, if the cause is a link to another file."""
    import h5py

    if name.startswith("/"):
        group = group.file
    for step in filter(None, name.split("/")):
        if not hasattr(group, "keys") or depth > DEEPEST:
            return
        if (node := group.get(step)) is not None:
            group = node
            continue
        link = group.get(step, getlink=True)
        if isinstance(link, h5py.SoftLink):
            check_link(group, link.path, depth + 1)
        if isinstance(link, h5py.ExternalLink):
            parent = group.file.filename
            found = _locate(link.filename, parent, "HDF5_EXT_PREFIX")
            fault = f"cannot be opened or has no {link.path}" if found else "is missing"
            raise _refusal(f"{parent}:{group.name.rstrip('/')}/{step}", link.filename, fault)
        return


def _is_unlimited(space: Any) -> bool:
    """Whether a selection grows with its source."""
    import h5py

    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def mapped_share(node: Any) -> float:
    """How much of a virtual dataset has a source."""
    properties = node.id.get_create_plist()
    spaces = [properties.get_virtual_vspace(index) for index in range(properties.get_virtual_count())]
    if not node.size or any(map(_is_unlimited, spaces)):
        return 1.0
    return min(sum(space.get_select_npoints() for space in spaces) / node.size, 1.0)


def _holds(source: Any, properties: Any, index: int) -> bool:
    """Whether a source is as large as mapping `index` of a virtual dataset expects."""
    import h5py

    target = properties.get_virtual_vspace(index)
    if _is_unlimited(target) or target.get_select_npoints() == 0:
        return True
    selection = properties.get_virtual_srcspace(index)
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size == target.get_select_npoints())
    last = selection.get_select_bounds()[1]
    return len(last) == source.ndim and all(k < n for k, n in zip(last, source.shape, strict=True))


def _numbered(target: str, parent: str) -> list[str]:
    """The files that a name stands for. In it, %b counts from 0, and %% is a percent sign.

    HDF5 ends such a series at the first that is missing, so that one is included if a later one exists.
    """

    def name(number: int) -> str:
        return "%".join(part.replace("%b", str(number)) for part in target.split("%%"))

    def exists(number: int) -> bool:
        return _locate(name(number), parent, "HDF5_VDS_PREFIX") is not None

    if name(0) == name(1):
        return [name(0)]
    end = next(number for number in itertools.count() if not exists(number))
    is_gap = end == 0 or any(exists(number) for number in range(end + 1, end + LONGEST_GAP))
    return [name(number) for number in range(end + is_gap)]


@contextmanager
def _source_file(node: Any, target: str) -> Iterator[Any]:
    """Open it as HDF5 will, with locks and in the mode of its parent, so that what fails there fails here."""
    import h5py

    if target == ".":
        yield node.file
        return
    name = f"{node.file.filename}:{node.name}"
    path = _locate(target, node.file.filename, "HDF5_VDS_PREFIX")
    if path is None:
        raise _refusal(name, target, "is missing")
    try:
        file = h5py.File(path, "r", swmr=bool(node.file.id.get_intent() & h5py.h5f.ACC_SWMR_READ))
    except OSError as error:
        raise InputError(
            f"{name} takes its values from {target}, which is damaged, locked or still being written.\n"
            "Give a whole copy. On a file system without locks, set HDF5_USE_FILE_LOCKING=FALSE."
        ) from error
    with file:
        yield file


def _virtual_files(node: Any, check: Callable[[Any], None], depth: int) -> list[str]:
    import h5py

    name = f"{node.file.filename}:{node.name}"
    if depth > DEEPEST:
        raise InputError(f"{name} is a virtual dataset that leads back to itself.\nWrite it again.")
    properties = node.id.get_create_plist()
    mappings = defaultdict(list)
    for index in range(properties.get_virtual_count()):
        member = properties.get_virtual_dsetname(index)
        for number, target in enumerate(
            _numbered(properties.get_virtual_filename(index), node.file.filename)
        ):
            mappings[target, member.replace("%b", str(number)).replace("%%", "%")].append(index)
    files = []
    for (target, member), indices in mappings.items():
        with _source_file(node, target) as file:
            source = file.get(member)
            if not isinstance(source, h5py.Dataset):
                check_link(file, member)
                raise _refusal(name, file.filename, f"has no dataset {member}")
            if not all(_holds(source, properties, index) for index in indices):
                raise _refusal(name, file.filename, f"has a {member} of an unexpected shape, {source.shape}")
            check(source)
            files += [source.file.filename, *check_sources(source, check, depth + 1)]
    return files


def _external_files(node: Any) -> list[str]:
    """Raw files that hold a dataset's values. HDF5 gives zeros beyond the end of one."""
    name = f"{node.file.filename}:{node.name}"
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace(
        "${ORIGIN}", str(Path(node.file.filename).parent)
    )
    left = node.size * node.dtype.itemsize
    files = []
    for target, offset, size in node.external:
        path = os.path.join(prefix, target)
        if not os.path.isfile(path):
            raise InputError(
                f"{name} takes its values from {target}, which is missing.\n"
                "Set HDF5_EXTFILE_PREFIX to the folder that holds it."
            )
        if os.path.getsize(path) < offset + min(size, left):
            raise _refusal(name, target, "is cut short")
        left -= min(size, left)
        files.append(path)
    return files


def check_sources(node: Any, check: Callable[[Any], None], depth: int = 0) -> list[str]:
    """The other files that hold a dataset's values. Each dataset that it draws on is given to `check`."""
    if node.is_virtual:
        return list(dict.fromkeys(_virtual_files(node, check, depth)))
    return _external_files(node) if node.external else []
