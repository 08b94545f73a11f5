"""The files that [reduce] names, such as a table of derivatives, and whether they fit the bins."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.catalogs.reading.tables import SmallTable, read_columns
from covflow.catalogs.survey.power_spectrum import Spectrum
from covflow.catalogs.survey.spectrum_file import read_spectrum
from covflow.errors import InputError, Note, listing, warn
from covflow.pairs.bins import BIN_AXES, SEPARATIONS
from covflow.reduce.covariance.joint_model import Prior, prior_matrix
from covflow.reduce.inference.parameters import Derivatives, derivative_table
from covflow.reduce.labels import bin_coords, name_bins
from covflow.store.results import open_covariance, open_fractions
from covflow.workflow.reduce_settings import ReduceSettings

_ENDS = {
    "": ("", "mid", "cen", "cent", "centre", "center", "avg", "mean", "eff"),
    "_low": ("low", "lo", "min"),
    "_high": ("high", "hi", "max"),
}
# The label that a column's name may stand for, once in lower case and without underscores.
_LABELS = {
    word + ending: axis + end
    for word, axis in ({axis: axis for axis in BIN_AXES} | {"r": "s", "sep": "s"}).items()
    for end, endings in _ENDS.items()
    for ending in endings
}
_LABELS |= dict.fromkeys(("ell", "l", "ℓ", "multipole", "pole"), "ell")
_LABELS |= {"separation": "s", "scale": "s", "bin": "row", "row": "row", "index": "row"}
_NEVER_PARAMETERS = ("s", "slow", "shigh", "smid", "rp", "ell", "statistic")
_OFF_CENTRE = 0.3  # of the width: a centre weighted by volume is off by up to 1/4
_OFF_EDGE = 0.01


@dataclass(frozen=True)
class DerivativeFile:
    path: str
    columns: dict[str, np.ndarray]
    words: dict[str, str]  # the name of each column, as `SmallTable` simplifies it

    @classmethod
    def read(cls, path: str) -> "DerivativeFile":
        table = SmallTable(path)
        words = dict(zip(table.names, table.words, strict=True))
        text = [
            name
            for column, name in enumerate(table.names)
            if words[name] == "statistic" and column not in table.numeric
        ]
        numeric = [column for column, name in enumerate(table.names) if name not in text]
        columns = {
            table.names[c]: v for c, v in zip(numeric, table.numbers(numeric).T, strict=True)
        }
        for name in text:
            with open_table(path, FileOptions()) as opened:
                cells = [block.values[name] for block in opened.blocks({name: "text"})]
            columns[name] = np.char.strip(np.char.decode(np.concatenate(cells).astype("S")))
        return cls(path, columns, words)

    def on(self, bins: xr.Dataset) -> xr.DataArray:
        """The derivatives (bin, parameter) in the order of the labels of `bins`."""
        labels = self._labels(bins)
        names = [name for name in self.columns if name not in labels]
        if not names:
            raise InputError(
                f"{self.path} has only the labels {listing(labels)}. Add a column of derivatives "
                "for each parameter."
            )
        values = np.column_stack([self.columns[name] for name in names])
        if labels:
            values = values[self._rows(bins, labels)]
        else:
            self._check_size(bins.sizes["bin"], len(values) == bins.sizes["bin"])
            self._warn_of_unnamed_labels(bins)
        for name, column in zip(names, values.T, strict=True):
            if (bad := ~np.isfinite(column)).any():
                raise InputError(
                    f"{self.path}: the derivative by {name} is not finite in "
                    f"{name_bins(bins, bad)}."
                )
        return xr.DataArray(values, {"parameter": names}, ("bin", "parameter"))

    def check_part(self, bins: xr.Dataset) -> None:
        """Refuse a table that cannot hold `bins`, which may be one of several statistics."""
        self._check_size(bins.sizes["bin"], self._size >= bins.sizes["bin"])
        try:
            labels = self._labels(bins)
        except InputError:  # they may be those of another statistic
            return
        if labels and "row" not in labels.values():
            self._candidates(bins, labels)

    def check_size(self, bins: int) -> None:
        """Only a table with labels may have rows to spare."""
        has_labels = any(word in _LABELS or word == "component" for word in self.words.values())
        self._check_size(bins, self._size == bins or (has_labels and self._size > bins))

    @property
    def _size(self) -> int:
        return len(next(iter(self.columns.values())))

    def _check_size(self, bins: int, fits: bool) -> None:
        if not fits:
            raise InputError(
                f"derivatives {self.path} has {self._size} bins, but the statistic has {bins}. "
                "Put both on the same bins, in the order of xi.txt."
            )

    def _labels(self, bins: xr.Dataset) -> dict[str, str]:
        """For each column that is a label, the name of that label."""
        known = {re.sub("_", "", name): name for name in bin_coords(bins)}
        labels = {}
        for name, word in self.words.items():
            label = known.get(word) or _LABELS.get(word, word)
            axis = label.removesuffix("_low").removesuffix("_high")
            if axis in known.values() or label in known.values() or label == "row":
                labels[name] = label
            elif word == "ell" and "s" in known and "mu" not in known:
                labels[name] = label  # ξ(s) is the monopole
            elif word == "statistic" and len(set(self.columns[name])) == 1:
                labels[name] = label
            elif word in _NEVER_PARAMETERS:
                raise InputError(
                    f"{self.path} has a column {name}, and the bins of xi have no such label to "
                    "match it with. Leave the column out, or rename it if it is a parameter."
                )
        return labels

    def _candidates(self, bins: xr.Dataset, labels: dict[str, str]) -> np.ndarray:
        """The masks of `_matches` for all the labels together."""
        each = [_matches(bins, label, self.columns[name]) for name, label in labels.items()]
        masks = np.logical_and.reduce(each)
        if (lacking := ~masks[1].any(axis=1)).any():
            raise InputError(
                f"{self.path} has no row for {name_bins(bins, lacking)}, going by its "
                f"{listing(labels)}. Give the derivatives in the bins of xi.txt."
            )
        return masks

    def _rows(self, bins: xr.Dataset, labels: dict[str, str]) -> np.ndarray:
        inside, central = self._candidates(bins, labels)
        if len(central) == self._size and central.diagonal().all():
            return np.arange(self._size)
        rows = central.argmax(axis=1)
        unclear = (inside.sum(axis=1) > 1) | (np.bincount(rows)[rows] > 1)
        if unclear.any():
            raise InputError(
                f"{self.path}: its {listing(labels)} cannot tell which row is for "
                f"{name_bins(bins, unclear)}. Give one row for each bin, with the label columns of "
                "xi.txt, such as ell and s."
            )
        return rows

    def _warn_of_unnamed_labels(self, bins: xr.Dataset) -> None:
        for axis in (axis for axis in SEPARATIONS if axis in bins.coords):
            for name, values in self.columns.items():
                if np.allclose(np.sort(values), np.sort(bins[axis]), rtol=1e-3):
                    text = f"{name} holds the {axis} of the bins, but is fitted as a parameter."
                    remedy = f"If it is a label, name it {axis} in a header line."
                    warn(Note("label-as-parameter", text, remedy).about(self.path))


def _matches(bins: xr.Dataset, label: str, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks (bin, row): the row lies in the bin, and it is close enough to stand for it."""
    size = bins.sizes["bin"]
    if label == "row":
        same = np.arange(size)[:, None] == given - (given.min() == 1)
        return same, same
    if label == "statistic" and label not in bins.coords:
        same = np.ones((size, len(given)), dtype=bool)
        return same, same
    if label == "statistic":
        names = bins[label].values.tolist()
        order = list(dict.fromkeys(names))  # xi.txt numbers them
        ours = names if given.dtype.kind == "U" else [order.index(name) for name in names]
        same = np.array(ours)[:, None] == given
        return same, same
    axis = label.removesuffix("_low").removesuffix("_high")
    if label != "ell" and label not in bins.coords:  # an edge, of bins that have only centres
        centres = bins[axis].values[:, None]
        same = given < centres if label.endswith("_low") else given > centres
        return same, same
    ours = bins[label].values[:, None] if label in bins.coords else np.zeros((size, 1))
    apart, unused = np.abs(ours - given), np.isnan(ours) & (np.isnan(given) | (given == 0))
    if f"{axis}_low" in bins.coords:
        width = (bins[f"{axis}_high"] - bins[f"{axis}_low"]).values[:, None]
    else:
        steps = np.diff(np.unique(ours[np.isfinite(ours)]))
        width = np.array(steps.min() if axis in BIN_AXES and len(steps) else 0)
    width = np.maximum(width, 1e-3 * np.abs(ours) + 1e-9)
    wide, narrow = (0.5, _OFF_CENTRE) if label == axis else (_OFF_EDGE, _OFF_EDGE)
    return (apart < wide * width) | unused, (apart <= narrow * width) | unused


def _read_prior(path: str) -> Prior:
    """The results of a run, or a table that holds a matrix and no more."""
    if os.path.isfile(path) or ("://" in path and PurePath(path).suffix not in ("", ".zarr")):
        return read_columns(path)[1]
    results = open_covariance(path)
    if "cov" not in results:
        raise InputError(f"prior {path} holds no covariance.")
    return results


@dataclass(frozen=True)
class NamedFiles:
    settings: ReduceSettings
    derivatives: DerivativeFile | Derivatives | None
    spectrum: Spectrum | None
    reference: xr.Dataset | None
    triplets: xr.Dataset | None
    prior: Prior | None

    @classmethod
    def read(cls, settings: ReduceSettings, given: Mapping[str, Any] | None = None) -> "NamedFiles":
        """`given` has the objects that stand in for files, by key."""
        given = dict(given or {})
        readers: dict[str, Callable[[str], Any]] = {
            "derivatives": DerivativeFile.read,
            "spectrum": read_spectrum,
            "reference": open_covariance,
            "triplets": open_fractions,
            "prior": _read_prior,
        }
        for key, read in readers.items():
            if key not in given:
                given[key] = read(path) if (path := getattr(settings, key)) else None
        return cls(settings, **given)

    def check_part(self, bins: xr.Dataset) -> None:
        """Refuse files too short for `bins`, which may be one of several statistics."""
        if isinstance(self.derivatives, DerivativeFile):
            self.derivatives.check_part(bins)
        if self.reference is not None and self.reference.sizes["bin"] < bins.sizes["bin"]:
            self._check_reference(bins.sizes["bin"])

    def check_size(self, bins: int) -> None:
        """Refuse files that do not go with the whole data vector, by their size alone."""
        self._check_reference(bins)
        if isinstance(self.prior, np.ndarray | xr.Dataset):
            shape = (self.prior["cov"] if isinstance(self.prior, xr.Dataset) else self.prior).shape
            if shape != (bins, bins):
                raise InputError(
                    f"prior {self.settings.prior} has the shape {shape}, but the statistic has "
                    f"{bins} bins. Put both on the same bins, in the order of xi.txt."
                )
        if isinstance(self.derivatives, DerivativeFile):
            self.derivatives.check_size(bins)

    def derivatives_on(self, bins: xr.Dataset) -> xr.DataArray | None:
        """The user's derivatives, once all the files are known to go with the whole data vector."""
        self._check_reference(bins.sizes["bin"])
        if self.prior is not None:
            try:
                prior_matrix(self.prior, bins)
            except InputError as error:
                raise InputError(f"{self.settings.prior}: {error}") from None
        if self.derivatives is None:
            return None
        if isinstance(self.derivatives, DerivativeFile):
            table = self.derivatives.on(bins)
        else:
            table = derivative_table(bins, self.derivatives, None, None)
        if (stated := self.settings.n_parameters) not in (None, table.sizes["parameter"]):
            raise InputError(
                f"n_parameters is {stated}, but {self.settings.derivatives} has "
                f"{table.sizes['parameter']} columns of derivatives. Leave n_parameters out."
            )
        return table

    def _check_reference(self, bins: int) -> None:
        if self.reference is not None and self.reference.sizes["bin"] != bins:
            raise InputError(
                f"reference {self.settings.reference} has {self.reference.sizes['bin']} bins, but "
                f"the statistic has {bins}. Put both on the same bins."
            )
