"""Gaussian ξ with known A and B, and the exact covariances that go with it."""

import numpy as np
import xarray as xr

SQUARE = ("bin", "bin2")


def correlated(n_bins=12):
    """A, B and the derivatives of a straight line."""
    index = np.arange(n_bins)
    a = 0.6 ** np.abs(index[:, None] - index) + 0.3 * np.eye(n_bins)
    b = np.diag(np.linspace(1, 4, n_bins))
    return a, b, np.column_stack([np.ones(n_bins), np.linspace(-1, 1, n_bins)])


def exact_lc(a, b, n_mocks, n_subsets=2, m_a=1.0, m=50.0):
    return xr.Dataset(
        {"cov": (SQUARE, a + b / m), "A": (SQUARE, a), "B": (SQUARE, b)},
        attrs={"method": "lc", "n_mocks": n_mocks, "n_subsets": n_subsets, "m_a": m_a, "m": m},
    )


def exact_sample(c, n_mocks):
    return xr.Dataset({"cov": (SQUARE, c)}, attrs={"method": "sample", "n_mocks": n_mocks})


def simulate_xi(rng, a, b, n_mocks, n_subsets=2, m_a=1.0):
    """Each subset's ξ is the mock's own, of covariance A, plus noise of covariance B / M_a."""
    own = rng.standard_normal((n_mocks, len(a))) @ np.linalg.cholesky(a).T
    noise = rng.standard_normal((n_subsets, n_mocks, len(a))) @ np.linalg.cholesky(b / m_a).T
    each = own + noise
    return xr.Dataset(
        {
            "xi": (("mock", "bin"), each.mean(axis=0)),
            "xi_subset": (("subset", "mock", "bin"), each),
        },
        attrs={"m_a": m_a},
    )


def fit_scatter(estimate, truth, derivatives):
    """The covariance of the parameters that are fitted with `estimate` to data of `truth`."""
    weighted = np.linalg.solve(estimate, derivatives)
    weights = np.linalg.solve(weighted.mT @ derivatives, weighted.mT)
    return weights @ truth @ weights.mT
