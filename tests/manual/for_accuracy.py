import numpy as np

import covflow
from tests.reduce.inference.test_bao_fits import template
from tests.synthetic import poisson_counts


def prepare():
    edges = {"s": np.arange(20.0, 81, 10)}
    xi = covflow.correlation(poisson_counts(edges, mocks=3000, subsets=2, pairs=np.full(6, 1e4)))
    xi, others = xi.isel(mock=slice(2000)), xi.isel(mock=slice(2000, None))
    lc, s = covflow.lc_covariance(xi, m=50), xi["s"].values
    return {
        "xi": xi,
        "lc": lc,
        "pilot": lc,
        "smp": covflow.sample_covariance(xi),
        "reference": covflow.lc_covariance(others, m=50),
        "data": xi["xi"].values[0],
        "prediction": np.zeros(6),
        "model": lambda bias, alpha: bias**2 * template(alpha * s),
        "derivatives": np.c_[np.ones(6), s],
        "seconds": {"load": 0.4, "dd": 2, "subset": 6},
    }
