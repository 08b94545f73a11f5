"""Finding the files of each mock, and giving the mocks their names."""

import contextlib
import functools
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from covflow.catalogs.reading.formats.parts import find_parts, whole_name
from covflow.catalogs.reading.formats.registry import linked_files
from covflow.errors import InputError, Note, listing, warn
from covflow.files import expand, natural_key, resolve
from covflow.store.ledger import FileRecord, file_stamp, fingerprint
from covflow.store.regions import OBSERVED
from covflow.store.schema import FINGERPRINT_BYTES, OBSERVATION
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.keys import PLACEHOLDER, Files, Tracer
from covflow.workflow.regions import REGION
from covflow.workflow.workflow import Workflow

SHIFTED = ".shifted"  # after the name of a tracer
NUMBER = "[0-9]*"  # in a pattern, a name that begins with a digit
_WILDCARD = re.compile(r"(\{mock\}|\*\*/|\*|\?|\[[^\]/]+\])")
_EXTENSION = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)?(\.(gz|bz2|xz))?$")

Paths = tuple[str, ...]


@dataclass(frozen=True)
class MockFiles:
    """One mock and, by tracer, the files that are its alone. A built-in mock has none."""

    source: str  # the mock's name
    galaxies: dict[str, Paths] = field(default_factory=dict)
    randoms: dict[str, Paths] = field(default_factory=dict)  # shifted ones too
    parents: dict[str, Paths] = field(default_factory=dict)
    observation: int | str | None = None  # its assignment of fibres, or its line of sight
    functions: dict[str, str] = field(default_factory=dict)  # the digests of those that make it

    @property
    def name(self) -> str:
        """That of its row in the store."""
        return self.source + (
            "" if self.observation is None else f"{OBSERVATION}{self.observation}"
        )

    def paths(self) -> list[str]:
        return every_part([*self.galaxies.values(), *self.randoms.values(), *self.parents.values()])

    def stamps(self) -> dict[str, str]:
        """For each file, and each that it links to, a text that changes when it does."""
        found = {}
        for path in (each for own in self.paths() for each in (own, *linked_files(own))):
            with contextlib.suppress(OSError):  # reading it says what is wrong
                found[path] = file_stamp(path)
        return found | {f"the function of {name}": each for name, each in self.functions.items()}

    def fingerprint(self, known: dict[str, FileRecord], *, with_links: bool = True) -> bytes:
        """A digest of each catalogue's files, so that moving one to another tracer shows too."""
        digests = [
            {
                key: fingerprint(every_part([paths]), known, with_links=with_links).hex()
                for key, paths in table.items()
            }
            for table in (self.galaxies, self.randoms, self.parents)
        ]
        digests += [self.functions, {"": self.source}] if self.functions else []
        text = json.dumps(digests, sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:FINGERPRINT_BYTES]


@dataclass(frozen=True)
class Inputs:
    mocks: list[MockFiles]  # in natural order
    shared_randoms: dict[str, Paths]  # by tracer


def catalogues_of(ensemble: Ensemble, mock: MockFiles) -> Iterator[tuple[Files, Paths]]:
    for name, tracer in ensemble.tracers.items():
        for keys, paths in (
            (tracer.mocks, mock.galaxies.get(name)),
            (tracer.randoms, mock.randoms.get(name)),
            (tracer.shifted, mock.randoms.get(name + SHIFTED)),
            (tracer.parent, mock.parents.get(name)),
        ):
            if keys and paths:
                yield keys, paths


def every_part(catalogues: list[Paths]) -> list[str]:
    paths = dict.fromkeys(path for paths in catalogues for path in paths)
    return [part for path in paths for part in find_parts(path)]


def find_inputs(workflow: Workflow) -> Inputs:
    by_name = functools.cache(functools.partial(_by_name, workflow))
    galaxies: dict[str, dict[str, Paths]] = {
        name: by_name(tracer.mocks.files, "mocks.files")
        if tracer.mocks.files
        else dict.fromkeys(map(str, range(tracer.mocks.count or 0)), ())
        for name, tracer in workflow.ensemble.tracers.items()
    }
    names = sorted(set().union(*galaxies.values()), key=natural_key)
    for name, found in galaxies.items():
        _require_all(names, found, f"tracers.{name}", workflow)

    def matched(keys: Files, table: str) -> dict[str, Paths]:
        found = by_name(keys.files, f"{table}.files")
        _require_all(names, found, f"{table}.files", workflow)
        return found

    own, shared, parents = {}, {}, {}
    for name, tracer in workflow.ensemble.tracers.items():
        if any(PLACEHOLDER in pattern for pattern in tracer.randoms.files):
            own[name] = matched(tracer.randoms, "randoms")
        elif tracer.randoms.files:
            shared[name] = _pooled(workflow, tracer, len(names))
        if tracer.shifted:
            own[name + SHIFTED] = matched(tracer.shifted, "shifted")
        if tracer.parent:
            parents[name] = matched(tracer.parent, "parent")
    _refuse_randoms_as_mocks(workflow, galaxies, [*own.values(), shared])

    def files_of(name: str, tables: dict[str, dict[str, Paths]]) -> dict[str, Paths]:
        return {key: found[name] for key, found in tables.items() if found[name]}

    ensemble = workflow.ensemble
    observations = range(ensemble.fibres.observations) if ensemble.fibres else ensemble.sights
    digests = {n: t.mocks.function.digest for n, t in ensemble.tracers.items() if t.mocks.function}
    mocks = [
        MockFiles(
            name,
            files_of(name, galaxies),
            files_of(name, own),
            files_of(name, parents),
            each,
            digests,
        )
        for name in names
        for each in observations or [None]
    ]
    return Inputs(mocks, shared)


def _matches(workflow: Workflow, pattern: str, key: str) -> list[str]:
    """The catalogues that a pattern finds; one that is split over files is named once."""
    glob = pattern.replace(PLACEHOLDER, "*")
    found = expand(glob, workflow.folder)
    if glob.endswith(".out"):
        found += [path for path in expand(f"{glob}.0", workflow.folder) if whole_name(path) != path]
    if not found:
        raise InputError(
            f"{workflow.path}: {key}: no file matches {resolve(glob, workflow.folder)}. "
            "Paths are relative to the workflow file."
        )
    return list(dict.fromkeys(map(whole_name, found)))


def _by_name(workflow: Workflow, patterns: Paths, key: str) -> dict[str, Paths]:
    """Files that agree in the text at {mock} make one catalogue; otherwise each is a mock."""
    if workflow.is_observed:
        return {OBSERVED: tuple(p for each in patterns for p in _matches(workflow, each, key))}
    with_placeholder = [PLACEHOLDER in pattern for pattern in patterns]
    if any(with_placeholder) and not all(with_placeholder):
        raise InputError(f"{workflow.path}: {key}: put {PLACEHOLDER} in every pattern or in none.")
    groups: list[dict[str, list[str]]] = []
    for pattern in patterns:
        groups.append(defaultdict(list))
        for path in _matches(workflow, pattern, key):
            if name := name_of(path, pattern, workflow.folder):
                if PLACEHOLDER not in pattern:
                    name = _name_in_all_regions(name, pattern, workflow)
                groups[-1][name].append(path)
    merged: dict[str, Paths] = {
        name: tuple(dict.fromkeys(path for group in groups for path in group.get(name, ())))
        for name in set().union(*groups)
    }
    if any(with_placeholder):
        for pattern, group in zip(patterns, groups, strict=True):
            _require_all(sorted(merged, key=natural_key), group, f"{key} {pattern!r}", workflow)
    elif clashes := [name for name in sorted(merged) if len(merged[name]) > 1]:
        raise InputError(
            f"{workflow.path}: {key}: {listing(merged[clashes[0]])} would all be the mock "
            f"{clashes[0]!r}. Narrow the pattern, or use one pattern with * for the folders."
        )
    if not merged:
        raise InputError(f"{workflow.path}: {key}: no file has one name at every {PLACEHOLDER}.")
    return merged


def _name_in_all_regions(name: str, pattern: str, workflow: Workflow) -> str:
    """Less the region, which is found by its place in the pattern if it is no word of its own."""
    region, written = workflow.ensemble.region, workflow.written
    if (short := _without_region(name, region)) != name or len(written.get("regions", ())) < 2:
        return short
    for text in map(json.loads, re.findall(r'"(?:[^"\\]|\\.)*"', json.dumps(written))):
        if region and REGION in text and text.replace(REGION, region) == pattern:
            rest = _expression(_EXTENSION.sub("", text.rpartition(REGION)[2], count=1))
            return re.sub(f"{re.escape(region)}(?={rest}$)", "", name, count=1)
    return name


def _without_region(name: str, region: str | None) -> str:
    """A mock has one name in all regions.

    >>> _without_region("SDSS_S_12", "S"), _without_region("NGC/7", "NGC")
    ('SDSS_12', '7')
    """
    if region is None:
        return name
    word = rf"[_./-]?(?<![A-Za-z0-9]){re.escape(region)}(?![A-Za-z])"
    return re.sub(word, "", name).lstrip("_./-") or "catalogue"


def name_of(path: str, pattern: str, folder: str) -> str | None:
    """The text at {mock}; or the path from the first wildcard's folder on, less its extension.

    Either way a mock's name does not depend on which other files there are.
    """
    fixed = _WILDCARD.split(pattern)[0].rpartition("/")
    rest = pattern[len(fixed[0] + fixed[1]) :]
    base = resolve(fixed[0] + fixed[1] or ".", folder).rstrip("/") + "/"
    relative = path.removeprefix(base) if path.startswith(base) else path.rpartition("/")[2]
    if PLACEHOLDER not in pattern:
        return _EXTENSION.sub("", relative, count=1) or relative
    expression = _expression(rest)
    match = re.fullmatch(expression, relative) or re.fullmatch(expression, f"{relative}.0")
    return match["mock"] if match else None


def _expression(pattern: str) -> str:
    """A glob as a regular expression that captures the placeholder."""
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", PLACEHOLDER: "(?P<mock>[^/]+)"}
    parts = []
    for position, part in enumerate(_WILDCARD.split(pattern)):
        parts.append(wildcards.get(part, "[^/]") if position % 2 else re.escape(part))
        if part == PLACEHOLDER:
            wildcards[PLACEHOLDER] = "(?P=mock)"
    return "".join(parts)


def twins(names: Iterable[str]) -> list[Note]:
    """A note if some mocks are named like variants of others, as a wide pattern finds them.

    >>> twins(["1", "cut2.5_1", "2"])[0].code, twins(["1", "11", "c0_ph1", "c1_ph1"])
    ('twins', [])
    """
    known, by_numbers, pairs = dict.fromkeys(names), dict[tuple, str](), []
    for name in sorted(known, key=len):
        cuts = [match.start() for match in re.finditer("[_-]", name)]
        shorter = [part for at in cuts for part in (name[:at], name[at + 1 :]) if part in known]
        numbers = tuple(re.findall("[0-9]+", name))
        if (twin := next(iter(shorter), by_numbers.setdefault(numbers or (name,), name))) != name:
            pairs.append(f"{twin} and {name}")
    text = (
        f"These mocks are named like two versions of one: {listing(pairs, 3)}. If they are, the "
        "mocks are not independent, and the covariance and its verdict are wrong."
    )
    remedy = f"Narrow the pattern: {NUMBER} in place of {PLACEHOLDER} takes only numbered mocks."
    return [Note("twins", text, remedy)] if pairs else []


def _require_all(names: list[str], found: dict, key: str, workflow: Workflow) -> None:
    if missing := [name for name in names if name not in found]:
        raise InputError(
            f"{workflow.path}: {key} has nothing for the mocks named {listing(missing)}; it has "
            f"{listing(sorted(found, key=natural_key), 3) or 'none'}. Files are matched by name: "
            f"put {PLACEHOLDER} in each pattern where the names agree."
        )


def _pooled(workflow: Workflow, tracer: Tracer, mock_count: int) -> Paths:
    found = (_matches(workflow, pattern, "randoms.files") for pattern in tracer.randoms.files)
    paths = tuple(dict.fromkeys(path for paths in found for path in paths))
    if len(paths) == mock_count > 2:
        warn(
            Note(
                "pooled-randoms",
                f"randoms.files finds as many files as there are mocks ({mock_count}), and they "
                "are pooled into one catalogue.",
                f"If each belongs to one mock, put {PLACEHOLDER} in the patterns of both the mocks "
                "and the randoms.",
            )
        )
    return paths


def _refuse_randoms_as_mocks(
    workflow: Workflow, galaxies: dict[str, dict[str, Paths]], randoms: list[dict[str, Paths]]
) -> None:
    random_files = {path for found in randoms for paths in found.values() for path in paths}
    for name, found in galaxies.items():
        mocks, keys = workflow.ensemble.tracers[name].mocks, workflow.ensemble.tracers[name].randoms
        both = sorted(random_files.intersection(path for paths in found.values() for path in paths))
        # One file may hold both, in different tables or rows.
        if both and (mocks.hdu, mocks.group, mocks.select) == (keys.hdu, keys.group, keys.select):
            raise InputError(
                f"{workflow.path}: {listing(both, 3)} would be read both as a mock and as "
                "randoms. Narrow mocks.files or randoms.files."
            )
