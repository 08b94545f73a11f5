"""Making the catalogues of one mock: its galaxies, and the rows of its random subsets."""

import functools
from dataclasses import dataclass
from typing import Any

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.loading import load_catalog
from covflow.errors import InputError, Note, listening, listing, warn
from covflow.measure.loaded import PARENTS, LoadedMock, Points, read_together, with_properties
from covflow.measure.randoms import RandomSupply
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import MockFiles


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
        tracers = self.ensemble.tracers
        wanted = {name: (tracers[name].mocks, paths) for name, paths in files.galaxies.items()}
        built_in = {name: self._generate(files, name) for name in tracers if name not in wanted}
        return read_together(self.ensemble, wanted, self.digests) | built_in

    def _generate(self, files: MockFiles, tracer: str) -> Catalog:
        ensemble, keys = self.ensemble, self.ensemble.tracers[tracer].mocks
        assert ensemble.geometry
        return keys.generate(
            ensemble.stream(files.source, "field"),
            ensemble.stream(files.source, "points", tracer),
            ensemble.geometry,
            cosmology=ensemble.cosmology,
            los=ensemble.los,
        )

    def _assign_fibres(self, files: MockFiles, tracer: str) -> tuple[Catalog, Any]:
        ensemble, targets = self.ensemble, self._galaxies(files)[tracer]
        assert ensemble.fibres
        stream = functools.partial(ensemble.stream, files.source, "fibres")
        options: dict[str, Any] = {"los": ensemble.los, "period": ensemble.period}
        return targets, ensemble.fibres.observe(targets, stream, **options)
