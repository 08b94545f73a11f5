"""Where the values of an HDF5 dataset lie, and whether they are there.

HDF5 hands out a fill value, usually 0, for whatever it cannot find.
"""

import contextlib
import math
import os
from collections.abc import Iterator

import h5py


def open_local(path: str) -> h5py.File:
    try:
        return h5py.File(path, locking=False)  # Lustre and NFS often refuse locks
    except OSError:
        return h5py.File(path)  # this process may have the file open already, with a lock


def other_files(path: str) -> list[str]:
    """The existing files that `path` refers to, directly or through others."""
    found = [path]
    for current in found:
        with contextlib.suppress(OSError, RuntimeError, KeyError), open_local(current) as file:
            for name in _references(file):
                if name and name not in found:
                    found.append(name)
    return found[1:]


def _references(file: h5py.File) -> Iterator[str | None]:
    links: list[bytes] = []
    file.id.links.visit(links.append)
    for link in links:
        kind = file.id.links.get_info(link).type
        if kind == h5py.h5l.TYPE_EXTERNAL:
            name = os.fsdecode(file.id.links.get_val(link)[0])
            yield _find(name, file.filename, "HDF5_EXT_PREFIX")
        elif kind == h5py.h5l.TYPE_HARD and isinstance(node := file[link], h5py.Dataset):
            for source in node.virtual_sources() if node.is_virtual else ():
                yield _find(source.file_name, file.filename, "HDF5_VDS_PREFIX")
            for name, _, _ in node.external or ():
                yield _find_raw(name, file.filename)


def _prefixes(variable: str, origin: str) -> list[str]:
    listed = os.environ.get(variable, "").replace("${ORIGIN}", os.path.dirname(origin))
    return [prefix for prefix in listed.split(os.pathsep) if prefix]


def _first_file(candidates: list[str]) -> str | None:
    return next((os.path.abspath(name) for name in candidates if os.path.isfile(name)), None)


def _find(name: str, origin: str, variable: str) -> str | None:
    """The file that `origin` means by `name`, looked for in the order that HDF5 has."""
    if name == ".":
        return origin
    whole, name = ([name], os.path.basename(name)) if os.path.isabs(name) else ([], name)
    beside = [os.path.dirname(origin), "", os.path.dirname(os.path.realpath(origin))]
    folders = [*_prefixes(variable, origin), *beside]
    return _first_file(whole + [os.path.join(folder, name) for folder in folders])


def _find_raw(name: str, origin: str) -> str | None:
    folders = _prefixes("HDF5_EXTFILE_PREFIX", origin) or [""]
    return _first_file([os.path.join(folders[0], name)])


def unwritten(dataset: h5py.Dataset, above: tuple[h5py.Dataset, ...] = ()) -> str | None:
    """Why some values of the dataset are not there, if that is so."""
    if not dataset.size:
        return None
    if dataset in above:
        return "it is its own source"
    if dataset.is_virtual:
        return _lost_source(dataset, (*above, dataset))
    if dataset.external:
        return _lost_raw_file(dataset)
    if dataset.chunks:
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        chunks = math.prod(-(-side // chunk) for side, chunk in sides)
        lacking = chunks - dataset.id.get_num_chunks()
        return f"{lacking:,} of its {chunks:,} chunks were never written" if lacking > 0 else None
    return None if dataset.id.get_storage_size() else "it was created but never written"


def _lost_raw_file(dataset: h5py.Dataset) -> str | None:
    left = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        needed = min(left, size)
        left -= needed
        found = _find_raw(name, dataset.file.filename)
        if needed and not found:
            return f"its values are in {os.path.abspath(name)}, which is not there"
        if needed and found and os.path.getsize(found) < offset + needed:
            return f"its values are in {found}, which is too short"
    return None


def _lost_source(dataset: h5py.Dataset, above: tuple[h5py.Dataset, ...]) -> str | None:
    covered = 0
    for place, file_name, name, selection in dataset.virtual_sources():
        found = _find(file_name.replace("%%", "%"), dataset.file.filename, "HDF5_VDS_PREFIX")
        if not found:
            return f"its source {file_name} is not there"
        try:
            file = contextlib.nullcontext(dataset.file) if file_name == "." else open_local(found)
        except OSError:
            return f"its source {found} cannot be opened"
        with file as root:
            source = root.get(name)
            if not isinstance(source, h5py.Dataset):
                return f"its source {found} has no dataset {name}"
            count = source.size if _is_unlimited(place) else place.get_select_npoints()
            if source.size < count or _reaches_beyond(selection, source.shape):
                return f"{name} in its source {found} is too short"
            if reason := unwritten(source, above):
                return f"it takes {name} from {found}, and {reason}"
        covered += count
    lacking = dataset.size - covered
    return f"{lacking:,} of its {dataset.size:,} values have no source" if lacking > 0 else None


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return any(h5py.h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab())


def _reaches_beyond(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or _is_unlimited(space):
        return False
    return any(
        last >= side for last, side in zip(space.get_select_bounds()[1], shape, strict=False)
    )
