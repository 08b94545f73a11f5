"""ξ of every mock, from its stored pair counts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covflow.errors import InputError, warn
from covflow.reduce.blocks import for_each_block
from covflow.reduce.diagnostics import RandomsTally, undefined_bins
from covflow.reduce.estimators import ESTIMATORS
from covflow.reduce.labels import mock_names, name_mocks
from covflow.reduce.projections import Layout, lay_out
from covflow.reduce.rebinning import stored_edges

MOST_XI_BYTES = 4_000_000_000


def correlation(
    counts: xr.Dataset,
    *,
    ells: Iterable[int] | None = None,
    s: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    rp: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    pi_max: float | None = None,
    theta: ArrayLike | None = None,
) -> xr.Dataset:
    """The correlation function of each complete mock in `counts`.

    The estimator is Landy–Szalay with split randoms (Keihänen et al. 2019), (dd − 2 dr + rr) / rr,
    with each term the counts summed over the subsets divided by their summed norms. Without
    randoms it is dd / rr − 1. `s`, `mu`, `rp`, `pi` and `theta` are any subset of the stored edges,
    and `mu` may be a number of bins from 0 to 1. Counts are added before ξ is formed.

    | Counts in | Choice          | Statistic                                         |
    | --------- | --------------- | ------------------------------------------------- |
    | s (, mu)  |                 | ξ(s)                                              |
    | s, mu     | `mu`            | ξ(s, μ), or wedges                                |
    | s, mu     | `ells` (, `mu`) | ξ_ℓ(s) = (2ℓ + 1) / 2 ∫ ξ(s, μ) P_ℓ(μ) dμ         |
    | rp, pi    | (`pi_max`)      | w_p = ∫ ξ(r_p, π) dπ, from −pi_max to pi_max      |
    | rp, pi    | `pi`            | ξ(r_p, π); with `pi_max` too, w_p from those bins |
    | theta     |                 | w(θ)                                              |

    The result has `xi` (mock, bin) from all subsets pooled, `xi_subset` (mock, subset, bin) from
    each alone, and coordinates that say what each bin is. Where RR is empty, ξ is NaN and a
    warning says so.

    >>> counts = xr.Dataset(
    ...     {"dd": (("mock", "s"), [[6, 6]]), "dd_norm": ("mock", [40]),
    ...      "rr": ("s", [0.05, 0.15]), "rr_norm": 1.0},
    ...     {"s_low": ("s", [0, 1]), "s_high": ("s", [1, 2])},
    ... )
    >>> correlation(counts, s=[0, 2])["xi"].values.round(6)
    array([[0.5]])
    """
    counts = _checked(counts)
    stored = stored_edges(counts)
    layout = lay_out(stored, ells=ells, s=s, mu=mu, rp=rp, pi=pi, pi_max=pi_max, theta=theta)
    variables = _variables(counts, tuple(stored))
    subsets = variables["dr"].shape[1] if "dr" in variables else 0
    _check_size(counts.sizes["mock"], subsets, layout.size)

    measurement = _Measurement(layout, mock_names(counts), subsets, _mirrors_dr(counts, stored))
    for_each_block(variables, measurement.add)
    complete = measurement.complete
    if not complete.any():
        raise InputError(
            f"none of the {len(complete)} mocks has all its counts. Finish the run, or select the "
            "subsets that are done with counts.isel(subset=...)."
        )
    if not complete.all():
        warn(f"Left out {name_mocks(counts, ~complete)}, whose counts are not complete.")

    xi = measurement.dataset(counts)
    for message in undefined_bins(xi):
        warn(message)
    return xi


def _checked(counts: Any) -> xr.Dataset:
    if not isinstance(counts, xr.Dataset) or "dd" not in counts:
        raise InputError("correlation needs a Dataset of counts, as covflow.open_counts returns.")
    # isel(mock=0) leaves a scalar coordinate in place of the dimension.
    if "mock" not in counts["dd"].dims:
        counts = counts.expand_dims("mock")
    for dim in ("mock", "subset"):
        if counts.sizes.get(dim) == 0:
            raise InputError(f"the counts hold no {dim}.")
    return counts


def _variables(counts: xr.Dataset, axes: tuple[str, ...]) -> dict[str, xr.Variable]:
    """Counts as (mock, subset, *bins) and norms as (mock, subset); DD has one subset."""
    terms = ["dd", "rr"]
    if "dr" in counts or "rd" in counts or "subset" in counts.dims:
        terms += ["dr", "rd"] if "rd" in counts else ["dr"]
    variables = {}
    for term in terms:
        # DD has an axis of its own, so that it is not copied for each subset.
        subset = "pooled" if term == "dd" else "subset"
        leading = {"mock": counts.sizes["mock"], subset: counts.sizes.get(subset, 1)}
        for name, own in ((term, axes), (f"{term}_norm", ())):
            if name not in counts:
                raise InputError(f"the counts lack {name}.")
            variable = counts[name].variable
            if set(variable.dims) - set(leading) != set(own):
                raise InputError(f"{name} has the unexpected dimensions {variable.dims}.")
            variables[name] = variable.set_dims(
                leading | {axis: counts.sizes[axis] for axis in own}
            )
    return variables


def _mirrors_dr(counts: xr.Dataset, stored: dict[str, np.ndarray]) -> bool:
    """Whether RD of one tracer is DR with the sign of μ or π reversed, and so differs from it.

    Taking 2 DR there would leave noise in the odd multipoles, which vanish by symmetry.
    """
    edges = list(stored.values())[-1]
    symmetric = np.allclose(edges, -edges[::-1], rtol=0, atol=1e-9 * edges[-1])
    # Swapping the points of a pair also moves a line of sight that is tied to one of them.
    tied = counts.attrs.get("los") in ("firstpoint", "endpoint")
    return "dr" in counts and "rd" not in counts and symmetric and not tied


def _check_size(mocks: int, subsets: int, bins: int) -> None:
    size = 8 * mocks * (subsets + 1) * bins
    if size > MOST_XI_BYTES:
        raise InputError(
            f"xi in {bins:,} bins, for {mocks:,} mocks with {subsets} subsets, would take "
            f"{size / 1e9:,.1f} GB; the limit is {MOST_XI_BYTES / 1e9:g} GB. "
            "Choose wider bins, a shorter range, or multipoles."
        )


class _Measurement:
    """ξ of the mocks, filled in as their counts go by."""

    def __init__(self, layout: Layout, names: np.ndarray, subsets: int, mirrors_dr: bool) -> None:
        self.mirrors_dr = mirrors_dr
        self.layout = layout
        self.names = names
        self.subsets = subsets
        self.estimator = "landy-szalay" if subsets else "natural"
        self.complete = np.zeros(len(names), dtype=bool)
        self.xi = np.empty((len(names), layout.size))
        self.xi_subset = np.empty((len(names), subsets, layout.size))
        self.no_pairs = np.empty((len(names), layout.size), dtype=bool)
        self.tally = RandomsTally(layout)

    def add(self, first: int, block: dict[str, np.ndarray]) -> None:
        if self.mirrors_dr:
            block = {**block, "rd": block["dr"][..., ::-1], "rd_norm": block["dr_norm"]}
        terms = [name for name in block if not name.endswith("_norm")]
        # Infinities and NaN are dealt with here and in `undefined_bins`, by name.
        with np.errstate(invalid="ignore"):
            cells = {term: self.layout.cells(block[term]) for term in terms}
            norms = {term: block[f"{term}_norm"].astype(np.float64) for term in terms}
            complete = np.ones(len(block["dd"]), dtype=bool)
            for values in (*cells.values(), *norms.values()):
                complete &= np.isfinite(values).reshape(len(values), -1).all(axis=1)
            if complete.any():
                self._estimate(
                    first + np.flatnonzero(complete),
                    {term: cells[term][complete] for term in terms},
                    {term: norms[term][complete] for term in terms},
                )

    def _estimate(
        self, rows: np.ndarray, cells: dict[str, np.ndarray], norms: dict[str, np.ndarray]
    ) -> None:
        each, pooled = {}, {}
        for term, norm in norms.items():
            zero = (norm == 0).any(axis=1) | (norm.sum(axis=1) == 0)
            if zero.any():
                raise InputError(
                    f"{term}_norm is 0 for mock {self.names[rows[zero][0]]}, so its xi is not "
                    "defined. Check its weights, or leave it out."
                )
            norm = norm.reshape(norm.shape + (1,) * (cells[term].ndim - 2))
            each[term] = cells[term] / norm
            pooled[term] = cells[term].sum(axis=1) / norm.sum(axis=1)
        estimator = ESTIMATORS[self.estimator]
        xi = estimator(pooled)
        self.complete[rows] = True
        self.xi[rows] = self.layout.project(xi)
        self.no_pairs[rows] = self.layout.project(np.abs(cells["dd"][:, 0]), power=0) == 0
        if self.subsets:
            self.xi_subset[rows] = self.layout.project(estimator(each))
            self.tally.add(cells["rr"], each["rr"], xi)

    def _of_complete_mocks(self, values: np.ndarray) -> np.ndarray:
        # In place: with many subsets, a copy would double the memory of the whole reduction.
        rows = np.flatnonzero(self.complete)
        for new, old in enumerate(rows):
            if new != old:
                values[new] = values[old]
        return values[: len(rows)]

    def dataset(self, counts: xr.Dataset) -> xr.Dataset:
        xi = xr.Dataset(
            {
                "xi": (("mock", "bin"), self._of_complete_mocks(self.xi)),
                "no_pairs": (("mock", "bin"), self._of_complete_mocks(self.no_pairs)),
            },
            {name: ("bin", values) for name, values in self.layout.coordinates.items()},
            {"estimator": self.estimator},
        )
        xi.coords["mock"] = counts["mock"].values[self.complete]
        if self.subsets:
            xi["xi_subset"] = (("mock", "subset", "bin"), self._of_complete_mocks(self.xi_subset))
            if "subset" in counts.coords:
                xi.coords["subset"] = np.atleast_1d(counts["subset"].values)
            if "m_a" in counts.attrs:
                xi.attrs["m_a"] = float(counts.attrs["m_a"])
            xi.update(self.tally.variables(xi.attrs.get("m_a")))
        return xi
