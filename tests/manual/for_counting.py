from tests.manual.samples import points


def prepare():
    return {"galaxies": points(1000, 250)}
