"""Several statistics of the same mocks as one data vector."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing, warn
from covflow.reduce.labels import bin_coords, mock_names
from covflow.reduce.xi.cells import join_cells
from covflow.reduce.xi.realisations import join_jackknives
from covflow.reduce.xi.shared_file import join_noise

# What a statistic without randoms, or without counts, contributes to each diagnostic variable.
ABSENT = {
    "no_pairs": False,
    "rr_mean": np.nan,
    "rr_least": np.nan,
    "rr_curvature": 0.0,
    "shot_noise": 0.0,
    "poisson_error": np.nan,
    "predicted_B": np.nan,
}


def join_statistics(statistics: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Put the named results of `correlation` end to end along `bin`, for their joint covariance.

    Mocks are matched by name, and those that some statistic lacks are left out with a warning.
    The coordinate `statistic` holds the names; a coordinate that does not apply to a bin is NaN.
    A statistic with analytic RR has no noise from randoms, so its ξ stands for every subset.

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
    for variable, absent in ABSENT.items():
        dims = next((xi[variable].dims for xi in parts.values() if variable in xi), None)
        if dims:
            pieces = [
                xi[variable].values
                if variable in xi
                else np.full([xi.sizes[d] for d in dims], absent)
                for xi in parts.values()
            ]
            joint[variable] = (dims, np.concatenate(pieces, axis=-1))
    joint = joint.transpose("mock", ..., "bin")
    each = list(parts.values())
    return joint.assign(join_cells(each) | join_noise(each) | join_jackknives(each))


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
    everywhere = {
        mock: all(mock in other for other in rows.values()) for own in rows.values() for mock in own
    }
    shared = [mock for mock, present in everywhere.items() if present]
    if not shared:
        raise InputError(f"the statistics {listing(statistics)} have no mock in common.")
    if len(shared) < len(everywhere):
        partial = [mock for mock, present in everywhere.items() if not present]
        warn(
            f"Left out {len(partial)} of {len(everywhere)} mocks ({listing(partial, most=5)}), "
            "which are complete in only some of the statistics."
        )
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
