import numpy as np

from tests.manual.samples import points


def prepare():
    return {"randoms": points(1000, 250), "model": np.zeros(20)}
