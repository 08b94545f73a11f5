"""What is known of a run besides its counts, and whether its mocks are independent and alike."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import tomli_w
import xarray as xr

from covflow.catalogs.survey.pooling import copies
from covflow.errors import Note, listing
from covflow.files import Location, resolve
from covflow.report.findings import RunFacts
from covflow.store.counts import CountStore
from covflow.store.ledger import Ledger
from covflow.store.regions import read_regions
from covflow.store.runs import Run
from covflow.store.schema import MAIN, parent_of
from covflow.store.summaries import CatalogueFacts, MockSummary, read_summaries
from covflow.workflow.inputs import twins

_FEWEST_TO_COMPARE = 5
_PLENTY = 10  # randoms for each galaxy, whose own noise is 1% of the shot noise
_BY_CHANCE = 0.01  # of the mocks
_MOST_ALIKE = 5  # notes of one code
_SCATTERS = 8  # by which the size of a mock stands out from the others'


class StoredMocks:
    """The mocks of one store, as they were summarised when they were counted."""

    def __init__(self, store: CountStore) -> None:
        self.store, self.facts = store, CatalogueFacts.read(store.run_folder)
        self.ledger, found = Ledger.read(store.run_folder), read_summaries(store.run_folder)
        # That of a mock which failed may be of files that it had before.
        found = {m: found[m] for m in store.rows() if m in found and m not in self.ledger.failures}
        self.read_notes = [note for each in found.values() for note in each.notes]
        # The observations of a mock are all made from the same files.
        name = parent_of if store.manifest.has_parents else str
        self.rows = {name(mock): row for mock, row in store.rows().items()}
        self.summaries = {name(mock): each for mock, each in found.items()}

    def objections(self) -> list[Note]:
        """Faults that make the covariance wrong."""
        texts = [*self.facts.objections, *map(str, self._pooling(is_certain=True))]
        pooled = _some_of(Note("pooling", text) for text in texts)
        return [*self._copies(), *pooled, *self._mismatches()]

    def _pooling(self, *, is_certain: bool) -> list[Note]:
        """Among hundreds of mocks, clustering may give the odd one unequal densities."""
        found = [note for each in self.summaries.values() for note in each.pooling]
        unequal = [note for note in found if note.code == "unequal-densities"]
        doubtful = unequal if len(unequal) < _BY_CHANCE * len(self.rows) else []
        return [note for note in found if (note not in doubtful) == is_certain]

    def _copies(self) -> Iterator[Note]:
        groups: list[list[tuple[str, str]]] = []
        for tracer in {tracer: 0 for each in self.summaries.values() for tracer in each.points}:
            groups += copies(_signatures(self.summaries, tracer))
        within = {tuple(path for _, path in g): 0 for g in groups if len({m for m, _ in g}) == 1}
        for paths in within:
            text = f"{' and '.join(paths)} hold the same points, and are pooled into one catalogue."
            yield Note("pooling", text, "Leave out all but one.")
        copied = {
            " = ".join(f"{mock} ({path.rpartition('/')[2]})" for mock, path in group): 0
            for group in groups
            if len({mock for mock, _ in group}) > 1
        }
        if copied := copied or self._equal_files():
            yield Note(
                "copies",
                "The mocks are not independent, as some hold the same points: "
                f"{listing(copied, 5)}.",
                "Leave out all but one of each.",
            )

    def _equal_files(self) -> dict[str, int]:
        """Mocks that have no summary still have the digest of their files."""
        if len(self.summaries) == len(self.rows) or not self.store.manifest.has_fingerprints:
            return {}
        if any(key.endswith("generator") for key in self.store.manifest.settings):
            return {}  # its files are only randoms
        groups: dict[bytes | None, list[str]] = {}
        digests = self.store.fingerprints(list(self.rows.values()))
        for name, digest in zip(self.rows, digests, strict=True):
            groups.setdefault(digest, []).append(name)
        return {" = ".join(names): 0 for digest, names in groups.items() if digest and names[1:]}

    def _mismatches(self) -> Iterator[Note]:
        faulty = {name: each.mismatches for name, each in self.summaries.items() if each.mismatches}
        if faulty:
            first = next(iter(faulty.values()))[0]
            yield Note(
                "mismatch",
                f"{len(faulty):,} of {len(self.rows):,} catalogues do not match their randoms or "
                f"their box: {listing(faulty)}. For {first}",
            )

    def notes(self, observed: "StoredMocks | None") -> Iterator[Note]:
        # An objection says it already if it is about a mock that has been summarised.
        said = {text for each in self.summaries.values() for text in each.mismatches}
        said |= {*self.facts.objections}
        earlier = [Note("input", text) for text in self.ledger.input_warnings]
        found = (*earlier, *self.facts.notes, *self.read_notes, *self._pooling(is_certain=False))
        yield from _some_of(note for note in found if str(note) not in said)
        yield from self._same_randoms()
        for tracer in {tracer: 0 for each in self.summaries.values() for tracer in each.points}:
            yield from self._odd_sizes(tracer)
            if observed:
                signed = _signatures(self.summaries, tracer)
                signed |= {
                    ("", p): s for (_, p), s in _signatures(observed.summaries, tracer).items()
                }
                for group in copies(signed):
                    if group[-1][0] == "" and group[0][0]:
                        yield observed_among_mocks(group[-1][1], group[0][0])

    def _same_randoms(self) -> Iterator[Note]:
        """Copies of one file have its noise in common, and are not corrected as it would be."""
        owners: dict[tuple, list[str]] = {}
        for name, each in self.summaries.items():
            for pool, signature in each.own_randoms.items():
                if signature[0] < _PLENTY * each.points.get(pool, signature[0]):
                    owners.setdefault((pool, signature), []).append(name)
        if len(names := max(owners.values(), key=len, default=[])) > 1:
            yield Note(
                "same-randoms",
                f"The mocks {listing(names)} have the same randoms in files of their own, so the "
                "noise of those is missing from the covariance.",
                "Give each mock other randoms, or name one file without {mock}, whose noise is "
                "then added.",
            )

    def _odd_sizes(self, tracer: str) -> Iterator[Note]:
        sizes = np.array([each.points[tracer] for each in self.summaries.values()])
        if len(sizes) < _FEWEST_TO_COMPARE:
            return
        median = np.median(sizes)
        # A few mocks may be alike by chance, so their scatter is taken with a margin.
        scatter = 1.5 * np.median(np.abs(sizes - median)) * (1 + 10 / len(sizes))
        limit = max(_SCATTERS * max(scatter, np.sqrt(median)), 0.05 * median)
        named = zip(self.summaries, sizes.tolist(), strict=True)
        if odd := [f"{name} ({size:,})" for name, size in named if abs(size - median) > limit]:
            of = "" if tracer == MAIN else f" of {tracer}"
            yield Note(
                "odd-sizes",
                f"A typical mock has {median:,.0f} points{of}, and these have far fewer or more: "
                f"{listing(odd)}.",
                "Check that their files are whole.",
            )


def observed_among_mocks(path: str, mock: str) -> Note:
    return Note(
        "observed-among-mocks",
        f"The observed catalogue {path} is also the mock {mock}, so the data are not independent "
        "of their covariance.",
        "Narrow mocks.files.",
    )


def _signatures(summaries: Mapping[str, MockSummary], tracer: str) -> dict[tuple[str, str], tuple]:
    return {
        (mock, path): signature
        for mock, each in summaries.items()
        for path, signature in each.signatures.get(tracer, {}).items()
    }


def contents(run: Run, names: Sequence[str]) -> dict[str, str]:
    """The attrs that say what was reduced: which regions and statistics, and from where."""
    found = {"regions": run.regions, "statistics": [name for name in names if name != MAIN]}
    found["imported"] = run.first.manifest.settings.get("imported files", [])
    return {key: ", ".join(words) for key, words in found.items() if words}


def facts_of(
    run: Run, observed: Run | None, failures: Mapping[str, str], names: Sequence[str] = ()
) -> RunFacts:
    """Of the statistics `names`, or of all."""
    manifest = run.first.manifest
    others = set(manifest.statistics) - set(names or manifest.statistics)
    tracers = {t for name in names for t in manifest.settings.get(f"statistics.{name}.tracers", ())}
    part = [*run.regions * (run.regions != read_regions(run.folder)), *(names if others else ())]
    notes = twins(manifest.mocks) if "imported from" in manifest.settings else []
    objections: list[Note] = []
    catalogues: dict[str, str] = {}
    seconds: dict[str, float] = {}
    looks: list[dict[str | None, CatalogueFacts]] = [{}, {}]
    for region, store in run.stores.items():
        mocks, real = StoredMocks(store), StoredMocks(observed.stores[region]) if observed else None
        for is_real, ensemble in enumerate(filter(None, (mocks, real))):
            ledger, looks[is_real][region] = ensemble.ledger, ensemble.facts
            notes += [Note("workflow", text) for text in ledger.workflow_warnings]
            notes += _within(region, ensemble.notes(None if is_real else real))
            objections += _within(region, ensemble.objections())
            for label, text in ledger.catalogues.items():
                if not (others and " " in label) or label.rpartition(" ")[0] in tracers:
                    name = " ".join(filter(None, [region, "observed" * is_real, label]))
                    catalogues[name] = text + _size(label, ensemble)
        for kind, each in mocks.ledger.timings.items():
            seconds[kind] = seconds.get(kind, 0) + each.cpu_seconds / each.count
    cut = looks[0] | {region: look for region, look in looks[1].items() if look.patch_points}
    redshifts = _redshifts(looks[0].values()) | _redshifts(looks[1].values())
    if patterns := manifest.settings.get("imported files"):
        catalogues["mocks"] = _imported(", ".join(patterns), manifest.mocks)
    return RunFacts(
        title=run.folder.location.rpartition("/")[2] + f" ({', '.join(part)})" * bool(part),
        workflow=tomli_w.dumps(json.loads(manifest.workflow)),
        versions=manifest.versions[-1],
        failed=failures,
        input_notes=notes,
        objections=objections,
        redshifts={name: z for name, z in redshifts.items() if name not in others},
        regions=run.regions,
        catalogues=catalogues,
        patch_points={r or "": np.array(c.patch_points) for r, c in cut.items() if c.patch_points},
        patches_on_sky=any(look.is_on_sky for look in cut.values()),
        seconds=seconds,
    )


def facts_of_tables(folder: Location, xi: xr.Dataset) -> RunFacts:
    """Of tables of ξ that were imported. Earlier releases did not keep their pattern."""
    mocks, pattern = xi["mock"].values.tolist(), xi.attrs.get("imported")
    return RunFacts(
        title=resolve(folder).rstrip("/").rpartition("/")[2],
        input_notes=twins(mocks),
        sources={"imported": pattern} if pattern else {},
        catalogues={"mocks": _imported(pattern or "tables", mocks)},
    )


def _imported(pattern: str, mocks: Sequence[str]) -> str:
    return f"imported from {pattern}; {len(mocks):,} in all: {listing(mocks)}"


def _within(region: str | None, notes: Iterable[Note]) -> list[Note]:
    return [note if region is None else note.about(f"In {region}") for note in notes]


def _some_of(notes: Iterable[Note]) -> Iterator[Note]:
    """Every mock may have a note of the same kind."""
    by_code: dict[str, list[Note]] = {}
    for note in dict.fromkeys(notes):
        by_code.setdefault(note.code, []).append(note)
    for code, alike in by_code.items():
        yield from alike[:_MOST_ALIKE]
        if rest := alike[_MOST_ALIKE:]:
            yield Note(code, f"There are {len(rest):,} more warnings like the last.")


def _size(label: str, ensemble: StoredMocks) -> str:
    tracer, _, table = label.rpartition(" ")
    tracer, table = tracer or MAIN, table.replace("galaxies", "mocks")
    sizes = [each.points[tracer] for each in ensemble.summaries.values()]
    if table == "mocks" and len(sizes) > 1:
        return f"; {np.mean(sizes):,.0f} points on average"
    size = ensemble.facts.points.get(f"{tracer} {table}")
    return "" if size is None else f"; {size:,} points{' in one mock' * (label.endswith('mocks'))}"


def _redshifts(looks: Iterable[CatalogueFacts]) -> dict[str, float]:
    """Those of the regions, weighted by their galaxies."""
    known = [look for look in looks if look.redshifts and look.weight > 0]
    return {
        name: float(
            np.average([c.redshifts[name] for c in known], weights=[c.weight for c in known])
        )
        for name in (known[0].redshifts if known else ())
        if all(name in look.redshifts for look in known)
    }
