"""Matching the files of counts to mocks and subsets by their names."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from covflow.errors import InputError, listing
from covflow.files import expand, folder_of, natural_key, resolve
from covflow.store.regions import OBSERVED
from covflow.workflow.inputs import NUMBER, PLACEHOLDER, name_of
from covflow.workflow.regions import REGION, check_names

SUBSET = "{subset}"

Files = dict[str, dict[str, str]]  # by mock and then subset; a name is "" where there is none


def match_files(pattern: str) -> Files:
    """The file of each mock and subset, in natural order."""
    glob = pattern.replace(PLACEHOLDER, "*").replace(SUBSET, "*")
    if PLACEHOLDER not in pattern:
        pattern = pattern.replace(NUMBER, PLACEHOLDER, 1)
    mock_pattern = pattern.replace(SUBSET, "*")
    subset_pattern = pattern.replace(PLACEHOLDER, "*").replace(SUBSET, PLACEHOLDER)
    found: Files = defaultdict(dict)
    for path in expand(glob):
        mock = name_of(path, mock_pattern, ".") if PLACEHOLDER in pattern else ""
        subset = name_of(path, subset_pattern, ".") if SUBSET in pattern else ""
        if mock is None or subset is None:
            continue
        if subset in found[mock]:
            raise InputError(
                f"{pattern} does not tell {found[mock][subset]} from {path}. Put {PLACEHOLDER} "
                f"where the name of the mock stands, and {SUBSET} where that of the randoms does."
            )
        found[mock][subset] = path
    if not found:
        raise _no_match(glob)
    return {
        mock: {subset: found[mock][subset] for subset in sorted(found[mock], key=natural_key)}
        for mock in sorted(found, key=natural_key)
    }


def _no_match(glob: str) -> InputError:
    if found := expand(f"{glob.removesuffix('.txt')}/labels_names.txt"):
        return InputError(
            f"{folder_of(found[0])} is a folder in the text format of lsstypes, which covflow does "
            "not read. Convert each with lsstypes.read('NAME.txt').write('NAME.h5')."
        )
    return InputError(f"no file matches {resolve(glob)}.")


def match_mocks(pattern: str) -> Files:
    """Like `match_files`, for a pattern that must give every mock the same number of files."""
    if PLACEHOLDER not in pattern and NUMBER not in pattern:
        raise InputError(f"{pattern}: put {PLACEHOLDER} where the name of the mock stands.")
    found = match_files(pattern)
    fullest = max(found, key=lambda mock: len(found[mock]))
    if short := [mock for mock in found if len(found[mock]) < len(found[fullest])]:
        raise InputError(
            f"{pattern}: mock {fullest} has the subsets {listing(found[fullest])}, but these mocks "
            f"have fewer: {listing(short)}. Every mock needs the same number."
        )
    return found


def match_regions(pattern: str, regions: Sequence[str]) -> dict[str | None, Files]:
    """Like `match_mocks` for each region, or under None. Without {mock} it is the real catalogue.

    The regions are those that match {region}, unless they are given.
    """
    if REGION not in pattern:
        if regions:
            raise InputError(f"{pattern}: put {REGION} where the name of the region stands.")
        if PLACEHOLDER in pattern or "*" in pattern:
            return {None: match_mocks(pattern)}
        return {None: {OBSERVED: match_files(pattern)[""]}}
    if not regions:
        anywhere = pattern.replace(PLACEHOLDER, "*").replace(SUBSET, "*")
        paths = expand(anywhere.replace(REGION, "*"))
        names = {name_of(path, anywhere.replace(REGION, PLACEHOLDER), ".") for path in paths}
        if not (regions := sorted(filter(None, names), key=natural_key)):
            raise _no_match(anywhere.replace(REGION, "*"))
    check_names(tuple(regions))
    found = {name: match_regions(pattern.replace(REGION, name), ())[None] for name in regions}
    for ours, theirs in itertools.permutations(regions, 2):
        sizes = {mock: len(subsets) for mock, subsets in found[ours].items()}
        if short := [mock for mock in sizes if len(found[theirs].get(mock, ())) < sizes[mock]]:
            raise InputError(
                f"{pattern}: region {theirs} lacks files that {ours} has, of the mocks "
                f"{listing(short)}. Add them, or choose the regions with --regions."
            )
    return dict(found.items())


def match_terms(patterns: Mapping[str, str]) -> dict[str, dict[str, dict[str, str]]]:
    """By mock, subset and term, the files of programs that write DD, DR and RR apart.

    DD is repeated for each subset, and an RR without {mock} for each mock.
    """
    leading = "dr" if "dr" in patterns else "dd"
    if SUBSET in patterns["dd"]:
        raise InputError(f"--dd: DD has no randoms, so its pattern takes no {SUBSET}.")
    mocks = match_mocks(patterns[leading])
    units: dict[str, dict[str, dict[str, str]]] = {
        mock: {subset: {} for subset in subsets} for mock, subsets in mocks.items()
    }
    for term, pattern in patterns.items():
        if term != "dd" and (SUBSET in pattern) != (SUBSET in patterns[leading]):
            raise InputError(
                f"put {SUBSET} in the patterns of both --dr and --{term}, or in neither: "
                "each subset of randoms has its own DR and RR."
            )
        found = match_files(pattern) if term == "rr" else match_mocks(pattern)
        if extra := [mock for mock in found if mock and mock not in mocks]:
            raise InputError(f"--{leading} has nothing for the mocks named {listing(extra)}.")
        for mock, subsets in units.items():
            own = found.get(mock, found.get("", {}))
            for subset, files in subsets.items():
                if (path := own.get("" if term == "dd" else subset)) is None:
                    raise InputError(
                        f"--{term} has nothing for mock {mock}{subset and f', subset {subset}'}. "
                        "Files are matched by the text at the placeholders."
                    )
                files[term] = path
    _refuse_double_use(units)
    return units


def _refuse_double_use(units: dict[str, dict[str, dict[str, str]]]) -> None:
    roles: dict[str, str] = {}
    for files in (files for subsets in units.values() for files in subsets.values()):
        for term, path in files.items():
            if roles.setdefault(path, term) != term:
                raise InputError(f"{path} matches both --{roles[path]} and --{term}.")
