import numpy as np

from validation.gaussian_draws import Truth


def prepare():
    truth = Truth.of_multipoles(np.linspace(70, 130, 5), (0, 2))
    xi = truth.draw(np.random.default_rng(0), 12)
    table = xi["xi"].values
    names = {"xi": xi, "table": table, "s": xi["s"].values, "ell": xi["ell"].values}
    return names | {"derivatives": truth.derivatives, "data": table[0], "prediction": table[1]}
