import numpy as np

from validation.gaussian_draws import Truth


def prepare():
    xi = Truth.of_multipoles(np.linspace(70, 130, 5), (0, 2)).draw(np.random.default_rng(0), 12)
    table = xi["xi"].values
    labels = {"s": xi["s"].values, "ell": xi["ell"].values}
    return labels | {"table": table, "data": table[0], "prediction": table[1]}
