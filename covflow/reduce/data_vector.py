"""A data vector is ξ of each mock with the labels of its bins, wherever it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, Note, listing, warn
from covflow.reduce.labels import bin_coords, mock_names
from covflow.reduce.xi.cells import CELL_VARIABLES
from covflow.reduce.xi.patch_parts import PATCH_DIMS, join_patches
from covflow.reduce.xi.shared_file import join_groups

# A reduction holds about ten matrices at once, which is 2 GB at this size.
MOST_COVARIANCE_BINS = 5_000
# What a statistic without randoms, or without counts, contributes to each other variable.
ABSENT = {
    "no_pairs": False,
    "rr_mean": np.nan,
    "rr_least": np.nan,
    "rr_curvature": 0.0,
    "shot_noise": 0.0,
    "poisson_error": np.nan,
    "predicted_B": np.nan,
    **dict.fromkeys(CELL_VARIABLES, np.nan),
    "shared_noise": 0.0,
}


def join_statistics(statistics: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Put several statistics end to end along `bin`, for their joint covariance.

    Mocks are matched by name, and those that some statistic lacks are left out with a warning.
    The coordinate `statistic` holds the names; a coordinate that does not apply to a bin is NaN.
    A statistic with analytic RR has no noise from randoms, so its ξ stands for every subset.

    Parameters
    ----------
    statistics
        By name, what `correlation` returns, or any Dataset with `xi` (mock, bin).

    Examples
    --------
    >>> one = xr.Dataset({"xi": (("mock", "bin"), [[1.0], [2.0]])})
    >>> join_statistics({"lrg": one, "elg": one})["statistic"].values.tolist()
    ['lrg', 'elg']
    """
    if not isinstance(statistics, Mapping) or not statistics:
        raise InputError("join_statistics needs a dictionary from names to xi Datasets.")
    for name, xi in statistics.items():
        if (
            not isinstance(xi, xr.Dataset)
            or "xi" not in xi
            or set(xi["xi"].dims) != {"mock", "bin"}
        ):
            raise InputError(f"statistic {name!r} must be a Dataset with xi (mock, bin).")
    parts = _on_shared_mocks(statistics)
    joint = xr.Dataset(
        {"xi": xr.Variable.concat([xi["xi"].variable for xi in parts.values()], "bin")},
        _coordinates(parts),
    )
    estimators = [xi.attrs["estimator"] for xi in parts.values() if "estimator" in xi.attrs]
    if estimators:
        joint.attrs["estimator"] = ", ".join(dict.fromkeys(estimators))
    _join_subsets(joint, parts)
    joint, each = joint.transpose("mock", ..., "bin"), list(parts.values())
    for name, absent in ABSENT.items():
        if any(name in xi for xi in each):
            joint[name] = _end_to_end(each, name, absent)
    if "shared_noise" in joint:
        joint["shared_group"] = "bin", join_groups(each)
    joint = joint.assign(join_patches(each))
    return joint.set_coords({"is_near"} & set(joint))


def _end_to_end(parts: list[xr.Dataset], name: str, absent: float) -> xr.Variable:
    """`absent` fills in where a statistic lacks the variable, or has fewer cells or modes."""
    given = [xi[name] for xi in parts if name in xi]
    sizes = {dim: max(each.sizes[dim] for each in given) for dim in given[0].dims}
    pieces = []
    for xi in parts:
        piece = xr.Variable((), absent).set_dims(sizes | {"bin": xi.sizes["bin"]}).copy()
        if name in xi:
            piece[{dim: slice(size) for dim, size in xi[name].sizes.items()}] = xi[name].variable
        pieces.append(piece)
    return xr.Variable.concat(pieces, "bin")


def _on_shared_mocks(statistics: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    if not all("mock" in xi.coords for xi in statistics.values()):
        if len({xi.sizes["mock"] for xi in statistics.values()}) > 1:
            raise InputError(
                "the statistics have different numbers of mocks, and no names to match them by. "
                "Give each a coordinate 'mock'."
            )
        return dict(statistics)
    rows = {}
    for name, xi in statistics.items():
        rows[name] = {mock: row for row, mock in enumerate(mock_names(xi))}
        if len(rows[name]) < xi.sizes["mock"]:
            raise InputError(f"statistic {name!r} has two mocks of the same name.")
    every = dict.fromkeys(mock for own in rows.values() for mock in own)
    shared = [mock for mock in every if all(mock in own for own in rows.values())]
    if not shared:
        raise InputError(f"the statistics {listing(statistics)} have no mock in common.")
    if partial := [mock for mock in every if any(mock not in own for own in rows.values())]:
        text = (
            f"Left out {len(partial)} of {len(every)} mocks ({listing(partial, most=5)}), "
            "which are complete in only some of the statistics."
        )
        warn(Note("incomplete-mocks", text))
    return {
        name: xi if list(rows[name]) == shared else xi.isel(mock=[rows[name][m] for m in shared])
        for name, xi in statistics.items()
    }


def _coordinates(parts: Mapping[str, xr.Dataset]) -> dict:
    names = []
    for name, xi in parts.items():
        inner = xi["statistic"].values if "statistic" in xi.coords else [None] * xi.sizes["bin"]
        names += [str(name) if each is None else f"{name}/{each}" for each in inner]
    coordinates: dict = {"statistic": ("bin", np.array(names, dtype=object))}
    for key in dict.fromkeys(key for xi in parts.values() for key in bin_coords(xi)):
        if key not in ("statistic", "bin"):
            pieces = [
                xi[key].values if key in xi.coords else np.full(xi.sizes["bin"], np.nan)
                for xi in parts.values()
            ]
            coordinates[key] = ("bin", np.concatenate(pieces))
    first = next(iter(parts.values()))
    if "mock" in first.coords:
        coordinates["mock"] = first["mock"].values
    for xi in parts.values():
        if "parent" in xi.coords:
            coordinates["parent"] = xi["parent"].variable
    return coordinates


def _join_subsets(joint: xr.Dataset, parts: Mapping[str, xr.Dataset]) -> None:
    randoms = {
        name: (xi.sizes["subset"], xi.attrs.get("m_a"))
        for name, xi in parts.items()
        if "xi_subset" in xi and "subset" in xi.dims
    }
    if not randoms:
        return
    if len(set(randoms.values())) > 1:
        found = [f"{name} has K = {k} and M_a = {m_a}" for name, (k, m_a) in randoms.items()]
        raise InputError(
            f"joint statistics need the same random subsets, but {listing(found)}. Select equally "
            "many with counts.isel(subset=...), or drop xi_subset for a sample covariance."
        )
    subsets, m_a = next(iter(randoms.values()))
    pieces = [
        xi["xi_subset" if name in randoms else "xi"].variable.set_dims(
            {"mock": xi.sizes["mock"], "subset": subsets, "bin": xi.sizes["bin"]}
        )
        for name, xi in parts.items()
    ]
    joint["xi_subset"] = xr.Variable.concat(pieces, "bin")
    if m_a is not None:
        joint.attrs["m_a"] = m_a


@dataclass(frozen=True)
class Parents:
    """Which mock each row belongs to; without a coordinate `parent`, each row is a mock.

    With U the covariance between parents and E that between the observations of one, the scatter
    of the parents' means estimates U + h E, where h is the mean of 1 / (their observations). The
    scatter within parents estimates E, so adding 1 − h of it gives that of one observation, U + E.
    """

    of_row: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, xi: xr.Dataset) -> Parents:
        rows = xi.sizes.get("mock", 1)
        if "parent" not in xi.variables:
            return cls(np.arange(rows), np.ones(rows, dtype=int))
        if not set(xi["parent"].dims) <= {"mock"}:
            raise InputError(f"parent must have the dimension mock, not {xi['parent'].dims}.")
        names = np.broadcast_to(xi["parent"].values, rows).astype(str)
        _, of_row, sizes = np.unique(names, return_inverse=True, return_counts=True)
        return cls(of_row, sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def are_repeated(self) -> bool:
        return len(self.of_row) > len(self)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.of_row, chosen))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of each parent; NaN where one of its values is not finite."""
        values = np.where(np.isfinite(values), values, np.nan)
        if not self.are_repeated:
            return values
        in_order = values[np.argsort(self.of_row, kind="stable")]
        return np.add.reduceat(in_order, np.cumsum(self.sizes) - self.sizes) / self.sizes[:, None]

    def within(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            deviations = _beyond_rounding(values - self.means(values)[self.of_row], values)
        return deviations.T @ deviations / (len(values) - len(self))

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of one row; NaN wherever a column is not finite throughout."""
        means = self.means(values)
        deviations = _beyond_rounding(means - means.mean(axis=0), means)
        between = deviations.T @ deviations / (len(self) - 1)
        return between + self.within_weight * self.within(values) if self.are_repeated else between

    @property
    def within_weight(self) -> float:
        return float(1 - np.mean(1 / self.sizes))

    def attributes(self) -> dict[str, Any]:
        """What the error of the covariance depends on.

        Parents with unequal numbers of observations have means of unequal variance. That adds
        (N − 2) / (N − 1)² var(1 / observations) (E_ik E_jl + E_il E_jk) to COVCOV, which has the
        form of the noise of the scatter within parents, and so is folded into `within_dof`.
        """
        mocks, rows = len(self), len(self.of_row)
        if not self.are_repeated:
            return {"n_mocks": mocks}
        uneven = (mocks - 2) / (mocks - 1) ** 2 * np.var(1 / self.sizes) / self.within_weight**2
        return {
            "n_mocks": mocks,
            "n_observations": rows,
            "within_weight": self.within_weight,
            "within_dof": float(1 / (1 / (rows - mocks) + uneven)),
        }


def _beyond_rounding(deviations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A bin that is the same in every mock has no variance, whatever the rounding of its mean."""
    return deviations * ~(np.abs(deviations) <= 1e-12 * np.abs(values)).all(axis=0)


def check_covariance_size(bins: int) -> None:
    if bins > MOST_COVARIANCE_BINS:
        raise InputError(
            f"the statistic has {bins:,} bins, so each covariance matrix would take "
            f"{8 * bins**2 / 1e9:,.1f} GB; the limit is {MOST_COVARIANCE_BINS:,} bins. "
            "Choose wider bins, a shorter range, or multipoles."
        )


def has_subsets(xi: xr.Dataset) -> bool:
    return isinstance(xi, xr.Dataset) and "xi_subset" in xi and xi.sizes.get("subset", 1) > 1


def values_of(xi: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    """A variable in this order of dimensions, the first of which a selection may have dropped."""
    if not isinstance(xi, xr.Dataset) or name not in xi:
        raise InputError(
            f"a covariance needs a Dataset with {name} ({', '.join(dims)}), "
            "such as covflow.correlation returns."
        )
    variable = xi[name] if dims[0] in xi[name].dims else xi[name].expand_dims(dims[0])
    if set(variable.dims) != set(dims):
        raise InputError(f"{name} must have the dimensions {dims}, not {xi[name].dims}.")
    check_covariance_size(variable.sizes.get("bin", 0))
    return np.asarray(variable.transpose(*dims).values, dtype=np.float64)


def only_cut(xi: xr.Dataset, name: str) -> xr.Dataset:
    """The mocks that have the variable `name` by patch. A selection along either `mock` or
    `cut_mock` holds for both."""
    if not isinstance(xi, xr.Dataset) or name not in xi:
        raise InputError(
            f"this needs a Dataset with {name}, which covflow.correlation gives for counts in "
            'patches. Set method = "patches" or add [jackknife] to the workflow, and run it again.'
        )
    if "mock" not in xi.coords or "cut_mock" not in xi.coords:
        return xi
    mocks, cut = np.atleast_1d(xi["mock"]), np.atleast_1d(xi["cut_mock"])
    _, of_mocks, of_cut = np.intersect1d(mocks.astype(str), cut.astype(str), return_indices=True)
    if not len(of_cut):
        raise InputError("none of the mocks that are selected was cut into patches.")
    order = np.argsort(of_mocks)
    return xi.isel(mock=of_mocks[order], cut_mock=of_cut[order], missing_dims="ignore")


def patch_values(xi: xr.Dataset, name: str) -> np.ndarray:
    return values_of(xi, name, PATCH_DIMS[name])
