from tests.manual.samples import points


def prepare():
    return {"randoms": points(1000, 250)}
