"""The properties that a basis of pairs asks for, where they follow from a point's position."""

import numpy as np

from covflow.catalogs.catalog import Catalog
from covflow.catalogs.survey.cosmology import Cosmology


def with_properties(
    catalog: Catalog, names: frozenset[str], cosmology: Cosmology | None
) -> Catalog:
    wanted = names - set(catalog.properties)
    if wanted & {"distance", "redshift"}:
        distance = np.linalg.norm(catalog.positions, axis=1)
        catalog.properties.setdefault("distance", distance)
        if "redshift" in wanted and cosmology:
            catalog.properties["redshift"] = cosmology.redshift(distance)
    return catalog
