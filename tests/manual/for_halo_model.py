from tests.manual.samples import with_few_mocks


def prepare():
    def populate(name, rng):
        return rng.uniform(0, 500, (2, rng.poisson(500), 3))

    return {"covflow": with_few_mocks(), "populate": populate}
