"""Making the catalogues of one mock: its galaxies, and the rows of its random subsets."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from covflow.catalogs.catalog import AXES, Catalog
from covflow.catalogs.loading import LoadedCatalog, load_catalog
from covflow.catalogs.survey.pooling import signatures
from covflow.errors import InputError, Note, listening, listing, warn
from covflow.measure.loaded import (
    FUNCTIONS,
    PARENTS,
    LoadedMock,
    Points,
    read_together,
    with_properties,
)
from covflow.measure.randoms import RandomSupply
from covflow.store.schema import MAIN
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import MockFiles
from covflow.workflow.mock_function import MockFunction


@dataclass(frozen=True)
class MockMaker:
    ensemble: Ensemble
    randoms: RandomSupply
    digests: dict[str, str] | None = None  # gains those of the files that are read

    def make(self, files: MockFiles) -> LoadedMock:
        notes: list[Note] = []
        with listening(notes.append):
            mock = self._own_catalogues(files)
        warn(*notes)
        mock.notes.extend(dict.fromkeys(notes))
        self.randoms.draw_rows(mock, files)
        return mock

    def _own_catalogues(self, files: MockFiles) -> LoadedMock:
        ensemble = self.ensemble
        mock = LoadedMock(files.name, {}, {}, self.randoms.read(files.randoms, self.digests))
        galaxies = {} if ensemble.fibres else self._galaxies(files)
        for name, tracer in ensemble.tracers.items():
            if ensemble.fibres:
                observe = functools.partial(self._assign_fibres, files, name)
                owner = (
                    self.randoms.identity,
                    files.source,
                    files.stamps(),
                )  # a file may have been replaced
                mock.parents[name], observation = PARENTS.get(owner, name, observe)
                catalog = observation(files.observation)
            else:
                catalog = galaxies[name]
            if tracer.parent:
                mock.parents[name] = load_catalog(
                    tracer.parent, files.parents[name], ensemble.cosmology
                )
            if len(catalog) < 2:
                raise InputError(
                    f"{listing(files.galaxies.get(name, [files.name]))}: "
                    f"{('no point', 'only one point')[len(catalog)]} to count; a pair needs two."
                )
            mock.galaxies[name] = Points(
                with_properties(catalog, ensemble.properties, ensemble.cosmology)
            )
        return mock

    def _galaxies(self, files: MockFiles) -> dict[str, Catalog]:
        ensemble = self.ensemble
        los = str(files.observation) if ensemble.sights else ensemble.los
        keys = {name: tracer.mocks for name, tracer in ensemble.tracers.items()}
        moved = {"axis": los} if ensemble.sights else {}
        wanted = {n: (keys[n].model_copy(update=moved), own) for n, own in files.galaxies.items()}
        found = read_together(ensemble, wanted, self.digests) | self._from_functions(files, los)
        found |= {name: self._generate(files, name, los) for name in keys if name not in found}
        return {name: _exchanged(each, los, ensemble.los) for name, each in found.items()}

    def _from_functions(self, files: MockFiles, los: str) -> dict[str, Catalog]:
        served: dict[MockFunction, list[str]] = {}
        for name, tracer in self.ensemble.tracers.items():
            if tracer.mocks.function:
                served.setdefault(tracer.mocks.function, []).append(name)
        found: dict[str, Catalog] = {}
        for function, names in served.items():
            make = FUNCTIONS.get(self.randoms.identity, function.token, function.load)
            options = {"los": los, "region": self.ensemble.region}
            rng = self.ensemble.stream(files.source, "function")
            with function.running():
                made = make(files.source, rng, **{key: options[key] for key in function.options})
            found |= {name: _tracer_in(made, name, function.name, len(names)) for name in names}
        return found

    def check_functions(self, files: MockFiles) -> None:
        """A mock is made again for each line of sight, and whenever a run resumes or grows."""
        first, second = (self._from_functions(files, self.ensemble.los) for _ in range(2))
        for name in first:
            for function, ours in signatures(first[name]).items():
                theirs = signatures(second[name]).get(function, (0,) * len(ours))
                if ours[0] != theirs[0] or not np.allclose(ours, theirs, 0, 1e-6 * ours[-1]):
                    raise InputError(
                        f"{function} gave other points when it was called again for mock "
                        f"{files.source}. Draw every random number from its rng, or from a seed "
                        "such as rng.integers(2**31), and change no array outside it."
                    )

    def _generate(self, files: MockFiles, tracer: str, los: str) -> Catalog:
        ensemble, keys = self.ensemble, self.ensemble.tracers[tracer].mocks
        assert ensemble.geometry
        return keys.generate(
            ensemble.stream(files.source, "field"),
            ensemble.stream(files.source, "points", tracer),
            ensemble.geometry,
            cosmology=ensemble.cosmology,
            los=los,
        )

    def _assign_fibres(self, files: MockFiles, tracer: str) -> tuple[Catalog, Any]:
        ensemble, targets = self.ensemble, self._galaxies(files)[tracer]
        assert ensemble.fibres
        stream = functools.partial(ensemble.stream, files.source, "fibres")
        options: dict[str, Any] = {"los": ensemble.los, "period": ensemble.period}
        return targets, ensemble.fibres.observe(targets, stream, **options)


def _tracer_in(made: Any, tracer: str, function: str, tracers: int) -> Catalog:
    """A copy of its points in what a function returned, which may fill the same array again."""
    if isinstance(made, dict) and tracer not in made:
        wanted = "the workflow lists no tracers" if tracer == MAIN else f"not {tracer}"
        raise InputError(f"{function} returned the tracers {listing(made)}, and {wanted}.")
    if tracers > 1 and not isinstance(made, dict):
        raise InputError(f"{function} serves {tracers} tracers, so it must return a dict of them.")
    made = made[tracer] if isinstance(made, dict) else made
    try:
        points = copy.deepcopy(made if isinstance(made, Catalog) else Catalog(made))
    except InputError as error:
        raise InputError(f"{function} returned a {type(made).__name__}: {error}") from None
    catalog = LoadedCatalog(
        points.positions, points.weights, points.bitweights, properties=points.properties
    )
    catalog.rows_by_file = {function: len(catalog)}
    return catalog


def _exchanged(catalog: Catalog, axis: str, other: str) -> Catalog:
    if axis == other:
        return catalog
    catalog = copy.copy(catalog)  # two tracers may share one
    columns = [AXES.index({axis: other, other: axis}.get(each, each)) for each in AXES]
    catalog.positions = np.ascontiguousarray(catalog.positions[:, columns])
    return catalog
