"""Names for the bins and mocks of a statistic, in messages, tables and plots."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from covflow.errors import listing
from covflow.pairs.bins import BIN_AXES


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
        axis = next((name for name in ("s", "rp", "theta") if name in description), "bin")
        across = next((name for name in ("mu", "pi") if name in description), None)
        ell = int(description["ell"]) if "ell" in description else None
        label = f"ℓ = {ell}" if ell is not None else ""
        if across:
            label = _interval(description, across).replace("mu=", "μ ").replace("pi=", "π ")
        key = (str(description.get("statistic", "")), axis, ell, across, label)
        members.setdefault(key, []).append(row)
    return [Curve(*key, rows=np.array(rows)) for key, rows in members.items()]  # type: ignore[misc]
