"""Gaussian ξ with a known covariance, and how often intervals cover the truth."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

import covflow
from covflow.catalogs.survey.power_spectrum import default_spectrum
from covflow.reduce.inference.held_out import held_out_of
from covflow.reduce.inference.verdict import Verdict, judge

M = 50
_GRID = np.linspace(-6, 6, 41)  # in quoted errors
_ONE_SIGMA = special.ndtr([-1, 1])


@dataclass(frozen=True)
class Truth:
    labels: dict[str, tuple[str, np.ndarray]]
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def of_multipoles(cls, edges: np.ndarray, ells: tuple[int, ...], power: float = 2.0) -> "Truth":
        """Grieb et al. 2016 for a box with nP(0.1) = `power`, by plain quadrature."""
        ell, low, high = (
            np.repeat(ells, len(edges) - 1),
            *(np.tile(end, len(ells)) for end in (edges[:-1], edges[1:])),
        )
        k = np.arange(0.002, 1.5, 0.004)[:, None]
        nodes, weights = np.polynomial.legendre.leggauss(12)
        mu, s = (nodes + 1) / 2, low[:, None] + np.outer(high - low, nodes + 1) / 2
        shares = weights * s**2 / np.sum(weights * s**2, axis=1, keepdims=True)
        bessel = np.sum(shares * special.spherical_jn(ell[:, None], k[..., None] * s), axis=-1).T
        angular = special.eval_legendre(ell[:, None], mu).T * (2 * ell + 1) * (-1) ** (ell // 2)
        responses = (bessel[:, :, None] * angular.T[:, None]).reshape(len(ell), -1)
        measure = 0.004 * k**2 * weights / (4 * np.pi**2)
        p = power * default_spectrum()(k) / default_spectrum()(np.array(0.1))
        p = p * ((1 + 0.4 * mu**2) / (1 + (4 * k * mu) ** 2 / 2)) ** 2

        def clustering(spectrum: np.ndarray) -> np.ndarray:
            return responses * (measure * spectrum).ravel() @ responses.T

        shot_noise = np.diag((2 * ell + 1) / (4 * np.pi / 3 * (high**3 - low**3)))
        labels = {"ell": ell, "s": (low + high) / 2, "s_low": low, "s_high": high}
        return cls(
            {name: ("bin", values) for name, values in labels.items()},
            clustering(p**2 + 2 * p) + shot_noise,
            clustering(2 * p) + 3 * shot_noise,
        )

    @property
    def cov(self) -> np.ndarray:
        return self.a + self.b / M

    @property
    def derivatives(self) -> np.ndarray:
        """Of the height and the place of a peak."""
        offset = (self.labels["s"][1] - 100) / 12
        return np.exp(-(offset**2) / 2)[:, None] * np.column_stack([offset**0, offset])

    def draw(self, rng: np.random.Generator, mocks: int, subsets: int = 0) -> xr.Dataset:
        """With so many subsets of size 1, or else measured with all M randoms."""

        def normal(cov: np.ndarray, *shape: int) -> np.ndarray:
            return rng.standard_normal((*shape, len(cov))) @ np.linalg.cholesky(cov).T

        if not subsets:
            return xr.Dataset({"xi": (("mock", "bin"), normal(self.cov, mocks))}, self.labels)
        each = normal(self.a, mocks, 1) + normal(self.b, mocks, subsets)
        variables = {
            "xi": (("mock", "bin"), each.mean(axis=1)),
            "xi_subset": (("mock", "subset", "bin"), each),
        }
        return xr.Dataset(variables, self.labels, {"m_a": 1})


def verdict(
    cov: xr.Dataset, xi: xr.Dataset, derivatives: np.ndarray | xr.DataArray, **choices: object
) -> Verdict:
    """As a reduction gives it; `choices` are those of `precision_matrix`."""
    precision = covflow.precision_matrix(cov, **choices)
    test = held_out_of(cov, xi, derivatives, **choices)
    results = cov.assign({f"held_out_{name}": each for name, each in test.items()})
    return judge(results.assign(precision=precision).assign_attrs(precision.attrs))


def best_fit(cov: np.ndarray, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights (parameter, bin) of a linear fit, and the covariance that it quotes."""
    weighted = np.linalg.solve(cov, derivatives)
    quoted = np.linalg.inv(derivatives.T @ weighted)
    return quoted @ weighted.T, quoted


def coverage(cov: xr.Dataset, truth: Truth, rng: np.random.Generator, fits: int) -> float:
    """The share of fresh data whose 68% interval of the second parameter holds the truth."""
    derivatives, covered = truth.derivatives, 0
    weights, quoted = best_fit(cov["cov"].values, derivatives)
    errors = np.sqrt(quoted.diagonal())
    offsets = errors * np.stack(np.meshgrid(_GRID, _GRID, indexing="ij"), axis=-1)
    for data in truth.draw(rng, fits)["xi"].values:
        parameters = weights @ data + offsets
        surface = covflow.log_likelihood(cov, parameters @ derivatives.T, data)
        marginal = np.exp(surface - np.max(surface)).sum(axis=0)
        below = (marginal.cumsum() - marginal / 2) / marginal.sum()
        covered += _ONE_SIGMA[0] < np.interp(0, parameters[0, :, 1], below) < _ONE_SIGMA[1]
    return covered / fits
