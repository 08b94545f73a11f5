"""Counts and measurements with known statistics, made without counting any pairs."""

import numpy as np
import xarray as xr

from covflow.pairs.bins import bin_coordinates

S = np.linspace(0, 40, 9)
MU = np.linspace(0, 1, 11)


def poisson_counts(
    edges=None, *, mocks=6, subsets=2, m_a=1.0, pairs=1e4, xi=0.0, cross=False, seed=0
):
    """Independent Poisson counts, with `pairs` in the RR of one subset in each bin.

    `xi` and `pairs` broadcast against the bins. Without subsets, RR is analytic.
    """
    edges = {k: np.asarray(v, float) for k, v in (edges or {"s": S, "mu": MU}).items()}
    axes, shape = tuple(edges), tuple(len(each) - 1 for each in edges.values())
    rng = np.random.default_rng(seed)
    rr_norm = 1e9
    counts = xr.Dataset(coords=bin_coordinates(edges))
    counts.coords["mock"] = np.array([f"mock{n}" for n in range(mocks)], dtype=object)

    def draw(term, scale, signal, leading):
        mean = np.broadcast_to(scale * pairs * (1 + signal), (*leading.values(), *shape))
        counts[term] = ((*leading, *axes), rng.poisson(mean).astype(float))
        counts[f"{term}_norm"] = (tuple(leading), np.full(tuple(leading.values()), scale * rr_norm))

    draw("dd", 1 / m_a**2, xi, {"mock": mocks})
    if not subsets:
        return counts.assign(rr=(axes, np.broadcast_to(pairs / rr_norm, shape)), rr_norm=1.0)
    for term in ("dr", "rd") if cross else ("dr",):
        draw(term, (1 if cross else 2) / m_a, 0, {"mock": mocks, "subset": subsets})
    draw("rr", 1, 0, {"mock": mocks, "subset": subsets})
    return counts.assign_coords(subset=np.arange(subsets)).assign_attrs(m_a=m_a, los="z")


def gaussian_xi(a, b, *, mocks, subsets=2, m_a=1.0, seed=0):
    """Measurements whose covariance with M randoms per galaxy is exactly a + b / M."""
    rng = np.random.default_rng(seed)
    zero = np.zeros(len(a))
    signal = rng.multivariate_normal(zero, a, size=(mocks, 1))
    each = signal + rng.multivariate_normal(zero, b / m_a, size=(mocks, subsets))
    return xr.Dataset(
        {
            "xi": (("mock", "bin"), each.mean(axis=1)),
            "xi_subset": (("mock", "subset", "bin"), each),
        },
        attrs={"m_a": m_a},
    )
