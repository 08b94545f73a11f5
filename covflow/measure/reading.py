"""Reading several catalogues with one pass over each file, as for redshift bins."""

from collections import defaultdict
from collections.abc import Mapping

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.loading import load_catalogs
from covflow.workflow.ensemble import Ensemble
from covflow.workflow.inputs import Paths
from covflow.workflow.keys import Files


def read_together(
    ensemble: Ensemble,
    wanted: Mapping[str, tuple[Files, Paths]],
    digests: dict[str, str] | None = None,
    *,
    deferred: bool = False,
) -> dict[str, Catalog]:
    """A catalogue for each name. Names with equal keys and files share one.

    `digests` gains those of the files. `deferred` points get their positions when they are picked.
    """
    sources: dict[Paths, list[Files]] = defaultdict(list)
    for keys, paths in wanted.values():
        if keys not in sources[paths]:
            sources[paths].append(keys)
    loaded = {
        paths: load_catalogs(
            list(map(ensemble.as_read, each)),
            paths,
            ensemble.cosmology,
            deferred=deferred,
            digests=digests,
        )
        for paths, each in sources.items()
    }
    return {
        name: loaded[paths][sources[paths].index(keys)] for name, (keys, paths) in wanted.items()
    }
