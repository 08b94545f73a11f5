"""The summary of a mock, which is cheap enough to take of every one."""

from covflow.catalogs.survey import overlap, pooling
from covflow.measure.loaded import LoadedMock
from covflow.measure.mismatches import outside_period, pools_of, unlike_randoms
from covflow.measure.randoms import RandomSupply
from covflow.store.summaries import MockSummary


def summarise(randoms: RandomSupply, mock: LoadedMock) -> MockSummary:
    """The whole comparison with the randoms is made only where a glance leaves a doubt."""
    ensemble = randoms.ensemble
    mismatches = list(outside_period(ensemble, mock, overlap.GLANCE))
    if ensemble.subsets and not all(
        overlap.look_alike(galaxies.catalog, randoms.some(mock, pool, overlap.GLANCE))
        for name, galaxies in mock.galaxies.items()
        for pool in pools_of(randoms, name)
    ):
        mismatches += unlike_randoms(randoms, mock)
    as_read = {name: each.catalog for name, each in mock.galaxies.items()}
    as_read |= mock.parents if ensemble.fibres else {}
    return MockSummary(
        name=mock.name,
        points={name: len(each) for name, each in as_read.items()},
        signatures={name: pooling.signatures(each) for name, each in as_read.items()},
        mismatches=mismatches,
        own_randoms={name: pooling.first_rows(each) for name, each in mock.own_randoms.items()},
    )
