"""The labels of the bins and mocks of a statistic: matching, grouping and naming them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covflow.errors import InputError, listing
from covflow.pairs.bins import BIN_AXES, SEPARATIONS

MATRIX = ("bin", "bin2")
# The statistics that count galaxies and not pairs. No name of the user's has a space.
DENSITY, NUMBER = "number density", "galaxy count"


def density_bins(dataset: xr.Dataset) -> np.ndarray:
    names = dataset["statistic"].values if "statistic" in dataset.coords else ()
    return np.flatnonzero([str(name).startswith((DENSITY, NUMBER)) for name in names])


def bin_coords(dataset: xr.Dataset) -> dict[str, tuple[str, np.ndarray]]:
    """The coordinates that run along `bin`, ready for a new Dataset."""
    return {
        str(name): ("bin", coordinate.values)
        for name, coordinate in dataset.coords.items()
        if coordinate.dims == ("bin",)
    }


def _descriptions(dataset: xr.Dataset) -> list[dict]:
    """For each bin, the coordinates that apply to it."""
    columns = {name: values.tolist() for name, (_, values) in bin_coords(dataset).items()}
    return [
        {name: values[row] for name, values in columns.items() if values[row] == values[row]}
        for row in range(dataset.sizes["bin"])
    ]


def _interval(description: dict, axis: str) -> str:
    if f"{axis}_low" in description and f"{axis}_high" in description:
        return f"{axis}=[{description[f'{axis}_low']:.6g}, {description[f'{axis}_high']:.6g})"
    return f"{axis}={description[axis]:.6g}"


def bin_labels(dataset: xr.Dataset) -> list[str]:
    """A name for every bin.

    >>> bin_labels(xr.Dataset(coords={"ell": ("bin", [0, 2]), "s": ("bin", [22.5, 22.5])}))
    ['ell=0 s=22.5', 'ell=2 s=22.5']
    """
    labels = []
    for row, description in enumerate(_descriptions(dataset)):
        parts = [_interval(description, axis) for axis in ("ell", *BIN_AXES) if axis in description]
        prefix = f"{description['statistic']}: " if "statistic" in description else ""
        labels.append(prefix + (" ".join(parts) or f"bin {row}"))
    for row in density_bins(dataset):
        labels[row] = str(dataset["statistic"].values[row])
    return labels


def name_bins(dataset: xr.Dataset, chosen: np.ndarray) -> str:
    """'2 of 30 bins (..., ...)' for a mask along `bin`."""
    labels = np.array(bin_labels(dataset), dtype=object)[chosen]
    return f"{len(labels)} of {len(chosen)} bins ({listing(labels, most=5)})"


def mock_names(xi: xr.Dataset) -> np.ndarray:
    return np.array([str(name) for name in xi["mock"].values], dtype=object)


def name_mocks(xi: xr.Dataset, chosen: np.ndarray) -> str:
    """'2 of 30 mocks (..., ...)' for a mask along `mock`."""
    names = mock_names(xi)[chosen]
    return f"{len(names)} of {len(chosen)} mocks ({listing(names, most=5)})"


def name_places(xi: xr.Dataset, chosen: np.ndarray) -> str:
    """The bins and the mocks of a mask (mock, bin)."""
    bins, mocks = np.asarray(chosen.any(axis=0)), np.asarray(chosen.any(axis=1))
    return f"{name_bins(xi, bins)} of {name_mocks(xi, mocks)}"


@dataclass(frozen=True)
class Curve:
    """Bins that differ in separation only: one multipole, one wedge, or w_p."""

    statistic: str  # empty unless the Dataset is joint
    axis: str  # "s", "rp", "theta", or "bin" where the bins have no coordinates
    ell: int | None
    across: str | None  # "mu" or "pi", for one slice of a two-dimensional statistic
    label: str
    rows: np.ndarray


def curves(dataset: xr.Dataset) -> list[Curve]:
    """Split the bins into curves, in the order in which they first appear."""
    members: dict[tuple, list[int]] = {}
    for row, description in enumerate(_descriptions(dataset)):
        axis = next((name for name in SEPARATIONS if name in description), "bin")
        across = next((name for name in ("mu", "pi") if name in description), None)
        ell = int(description["ell"]) if "ell" in description else None
        label = f"ℓ = {ell}" if ell is not None else ""
        if across:
            label = _interval(description, across).replace("mu=", "μ ").replace("pi=", "π ")
        key = (str(description.get("statistic", "")), axis, ell, across, label)
        members.setdefault(key, []).append(row)
    return [Curve(*key, rows=np.array(rows)) for key, rows in members.items()]  # type: ignore[misc]


def statistics_of(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray, xr.Dataset]]:
    """The name, rows and data of each statistic, without the labels that do not apply to it."""
    names = data["statistic"].values if "statistic" in data.coords else [""] * data.sizes["bin"]
    for name in dict.fromkeys(names):
        rows = np.flatnonzero(np.asarray(names, dtype=object) == name)
        part = data.isel(bin=rows, bin2=rows, missing_dims="ignore")
        unused = [key for key in bin_coords(part) if part[key].isnull().all()]
        yield str(name), rows, part.drop_vars(unused)


def require_same_bins(cov: xr.Dataset, other: xr.Dataset, subject: str) -> None:
    """Refuse `other` if its bins differ from those of `cov` in number or in a shared label."""
    if other.sizes.get("bin") != cov.sizes["bin"]:
        raise InputError(
            f"{subject} has {other.sizes.get('bin', 0)} bins and the covariance "
            f"{cov.sizes['bin']}. Make the same selection of bins in both."
        )
    their_labels = bin_coords(other)
    for name, (_, ours) in bin_coords(cov).items():
        if name not in their_labels:
            continue
        theirs = their_labels[name][1]
        numeric = ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu"
        same = np.isclose(ours, theirs, atol=0, equal_nan=True) if numeric else ours == theirs
        if not same.all():
            raise InputError(
                f"{subject} and the covariance differ in {name!r} at {name_bins(cov, ~same)}. "
                "Put them on the same bins, in the same order."
            )


def on_bins(cov: xr.Dataset, given: Any, subject: str) -> Any:
    """Anything that runs along the bins of `cov`, refused if it has labels and they differ.

    A DataArray comes back with its dimension of bins named `bin`. That is the one which has this
    name or a label of the bins, such as s. Other input has no labels, and comes back as it is.
    """
    if not isinstance(given, xr.DataArray):
        return given
    ours = {name: each for name, each in cov.coords.variables.items() if each.dims == ("bin",)}
    theirs = {name: each for name, each in given.coords.variables.items() if name in ours}
    dims = list(dict.fromkeys(dim for each in theirs.values() for dim in each.dims))
    if "bin" not in given.dims and dims:
        if len(dims) > 1:
            raise InputError(
                f"{subject} has its bins along {listing(dims)}. Put them along one dimension, as "
                f"with .stack(bin={tuple(dims)})."
            )
        given = given.swap_dims({dims[0]: "bin"})
    # A sampler comes here at every step, mostly with the very same labels.
    if not all(np.array_equal(ours[name].values, each.values) for name, each in theirs.items()):
        # A selection such as .sel(ell=2) leaves a label without a dimension.
        size = given.sizes.get("bin", cov.sizes["bin"])
        labels = {name: ("bin", np.resize(each.values, size)) for name, each in theirs.items()}
        require_same_bins(cov, xr.Dataset(coords=labels), subject)
    return given


def bin_volumes(dataset: xr.Dataset) -> np.ndarray:
    """The volume of each bin's shell, up to a factor; 1 where its edges are not known."""
    volumes = np.ones(dataset.sizes["bin"])
    for name in SEPARATIONS:
        if {f"{name}_low", f"{name}_high"} <= set(dataset.coords):
            edges = (dataset[f"{name}_{end}"].values for end in ("low", "high"))
            shells = BIN_AXES[name].volumes(*edges)
            volumes = np.where(np.isfinite(shells), shells, volumes)
    return volumes


def is_lc(cov: xr.Dataset) -> bool:
    """Whether Linear Construction made it, whatever was then done with it."""
    return "B" in cov
