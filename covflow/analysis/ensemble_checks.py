"""Whether the mocks of a run are independent, alike, and like their randoms."""

from collections.abc import Iterator, Mapping

import numpy as np

from covflow.catalogs.survey.pooling import copies
from covflow.errors import listing
from covflow.store.counts import CountStore
from covflow.store.schema import MAIN, parent_of
from covflow.store.summaries import CatalogueFacts, MockSummary, read_summaries

_FEWEST_TO_COMPARE = 5
_PLENTY = 10  # randoms for each galaxy, whose own noise is 1% of the shot noise
_SCATTERS = 8  # by which the size of a mock stands out from the others'


class Ensemble:
    """The mocks of one store, as they were summarised when they were counted."""

    def __init__(self, store: CountStore) -> None:
        self.store, self.look = store, CatalogueFacts.read(store.run_folder)
        found = read_summaries(store.run_folder)
        # The observations of a mock are all made from the same files.
        name = parent_of if store.manifest.has_parents else str
        self.rows = {name(mock): row for mock, row in store.rows().items()}
        self.summaries = {name(mock): found[mock] for mock in store.rows() if mock in found}

    def objections(self) -> list[str]:
        """Faults that make the covariance wrong."""
        return [*self._copies(), *self.look.objections, *self._mismatches()]

    def _copies(self) -> Iterator[str]:
        groups: list[list[tuple[str, str]]] = []
        for tracer in {tracer: 0 for each in self.summaries.values() for tracer in each.points}:
            groups += copies(_signatures(self.summaries, tracer))
        within = {tuple(path for _, path in g): 0 for g in groups if len({m for m, _ in g}) == 1}
        for paths in within:
            yield (
                f"{' and '.join(paths)} hold the same points, and are pooled into one catalogue. "
                "Leave out all but one."
            )
        twins = {
            " = ".join(f"{mock} ({path.rpartition('/')[2]})" for mock, path in group): 0
            for group in groups
            if len({mock for mock, _ in group}) > 1
        }
        if twins := twins or self._equal_files():
            yield (
                f"The mocks are not independent, as some hold the same points: "
                f"{listing(twins, 5)}. Leave out all but one of each."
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

    def _mismatches(self) -> Iterator[str]:
        faulty = {name: each.mismatches for name, each in self.summaries.items() if each.mismatches}
        if faulty:
            first = next(iter(faulty.values()))[0]
            yield (
                f"{len(faulty):,} of {len(self.rows):,} catalogues do not match their randoms or "
                f"their box: {listing(faulty)}. For {first}"
            )

    def warnings(self, observed: "Ensemble | None") -> Iterator[str]:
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

    def _same_randoms(self) -> Iterator[str]:
        """Copies of one file have its noise in common, and are not corrected as it would be."""
        owners: dict[tuple, list[str]] = {}
        for name, each in self.summaries.items():
            for pool, signature in each.own_randoms.items():
                if signature[0] < _PLENTY * each.points.get(pool, signature[0]):
                    owners.setdefault((pool, signature), []).append(name)
        if len(names := max(owners.values(), key=len, default=[])) > 1:
            yield (
                f"The mocks {listing(names)} have the same randoms in files of their own, so the "
                "noise of those is missing from the covariance. Give each mock other randoms, or "
                "name one file without {mock}, whose noise is then added."
            )

    def _odd_sizes(self, tracer: str) -> Iterator[str]:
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
            yield (
                f"A typical mock has {median:,.0f} points{of}, and these have far fewer or more: "
                f"{listing(odd)}. Check that their files are whole."
            )


def observed_among_mocks(path: str, mock: str) -> str:
    return (
        f"The observed catalogue {path} is also the mock {mock}, so the data are not independent "
        "of their covariance. Narrow mocks.files."
    )


def _signatures(summaries: Mapping[str, MockSummary], tracer: str) -> dict[tuple[str, str], tuple]:
    return {
        (mock, path): signature
        for mock, each in summaries.items()
        for path, signature in each.signatures.get(tracer, {}).items()
    }
