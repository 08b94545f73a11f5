import numpy as np

import covflow
from tests.manual.samples import with_few_mocks


def prepare():
    def simulate(rng):
        return rng.uniform(0, 360, 900), np.degrees(np.arcsin(rng.uniform(-1, 1, 900)))

    galaxies = covflow.Catalog.from_sky(*simulate(np.random.default_rng(0)))
    names = {"simulate": simulate, "galaxies": galaxies, "mask": np.ones(12)}
    return names | {"covflow": with_few_mocks()}
