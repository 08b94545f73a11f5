"""The pair counts of Corrfunc (Sinha & Garrison 2020): its arrays, and what its programs print.

They come without norms, so a table gives the size of each catalogue. An auto count takes pairs in
both orders and, if the bins start at 0, may pair each point with itself.
"""

from dataclasses import dataclass

import numpy as np

from covflow.catalogs.reading.formats.registry import open_table
from covflow.catalogs.reading.formats.table import FileOptions, Reading
from covflow.catalogs.reading.tables import read_columns, read_table
from covflow.errors import InputError, listing, suggest
from covflow.exchange.terms import ImportedCount, as_grid, bins_of, joined_edges
from covflow.pairs.bins import AXES

BINNINGS = ("s", "s,mu", "rp,pi", "theta")
_BY_THIRD_FIELD = {"ravg": "s", "savg": "s,mu", "rpavg": "rp,pi", "thetaavg": "theta"}
_SIZES = ("data", "randoms", "data_squared", "randoms_squared", "data2", "randoms2")


class Sizes:
    """The table of the sums of weights, with a row for each mock or each mock and subset."""

    def __init__(self, path: str) -> None:
        self.path = path
        with open_table(path, FileOptions(format="text")) as table:
            known = ("mock", "subset", *_SIZES)
            for column in table.columns:
                if column.casefold() not in known:
                    raise InputError(f"{path}: unknown column {column!r}. {suggest(column, known)}")
            table.find("mock", "sizes")
            wanted: dict[str, Reading] = {
                name: "filled" if name.casefold() in _SIZES else "text" for name in table.columns
            }
            blocks = [block.values for block in table.blocks(wanted)]
        columns = {n.casefold(): np.concatenate([each[n] for each in blocks]) for n in wanted}
        self._has_subsets = "subset" in columns
        mocks = columns.pop("mock")
        names = zip(mocks, columns.pop("subset", [b""] * len(mocks)), strict=True)
        self._rows: dict[tuple[str, ...], dict[str, float]] = {}
        for row, pair in enumerate(names):
            key = tuple(name.decode(errors="replace").strip() for name in pair)
            if key in self._rows:
                raise InputError(f"{path}: mock {key[0]} has two rows for one subset.")
            self._rows[key] = {name: float(values[row]) for name, values in columns.items()}
        self.is_cross = "data2" in columns

    def get(self, column: str, mock: str, subset: str) -> float:
        row = self._rows.get((mock, subset if self._has_subsets else ""))
        if row is None:
            known = listing(dict.fromkeys(name for name, _ in self._rows), 3)
            raise InputError(
                f"{self.path} has no row for mock {mock}{subset and f', subset {subset}'}; it has "
                f"{known}. Write the names as they are in the names of the files."
            )
        if not 0 < row.get(column, 0) < np.inf:
            raise InputError(
                f"{self.path}: mock {mock} needs a finite value above 0 for {column!r}."
            )
        return row[column]


@dataclass(frozen=True)
class CorrfuncReader:
    sizes: Sizes
    binning: str | None  # which text does not show
    bin_edges: np.ndarray | None  # for the programs that print only the log of an upper edge
    los: str | None

    def read(self, path: str, term: str, mock: str, subset: str) -> ImportedCount:
        edges, pairs, mean_weight = self._table(path)
        bins = bins_of(path, edges, self.los or "midpoint")
        is_weighted = bool(mean_weight.any())
        counts = pairs * mean_weight if is_weighted else pairs.copy()
        first, second = ({"d": "data", "r": "randoms"}[letter] for letter in term)
        second += "2" * self.sizes.is_cross
        totals = self.sizes.get(first, mock, subset), self.sizes.get(second, mock, subset)
        points = None if is_weighted else totals
        has_weights = is_weighted and bool((mean_weight[pairs > 0] != 1).any())
        if first != second:
            norm = totals[0] * totals[1]
            return ImportedCount(path, bins, counts, norm, False, points, is_weighted=has_weights)

        squares = self.sizes.get(f"{first}_squared", mock, subset) if is_weighted else totals[0]
        # In two dimensions, Corrfunc 2.5 adds the self pairs to npairs but not to the weights.
        if edges[bins.dims[0]][0] == 0 and (len(edges) == 1 or not is_weighted):
            counts.flat[0] -= squares
            if abs(counts.flat[0]) < 1e-6 * squares and is_weighted:  # text has seven digits
                counts.flat[0] = 0
            if counts.flat[0] < 0:
                raise InputError(
                    f"{path}: the first bin lacks the {squares:g} self pairs that Corrfunc puts "
                    f"there. Check {self.sizes.path}, and give the counts unaltered."
                )
        norm = (totals[0] ** 2 - squares) / 2
        return ImportedCount(path, bins, counts / 2, norm, True, points, is_weighted=has_weights)

    def _table(self, path: str) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """The edges, the number of pairs and their mean weight."""
        names, rows = read_columns(path)
        named = _BY_THIRD_FIELD.get(names[2]) if "npairs" in names[3:] else None
        binning = named or self.binning
        if binning is None or self.binning not in (None, binning):
            raise InputError(
                f"{path}: say what was counted with --binning {named or ' or '.join(BINNINGS)}."
            )
        dims = binning.split(",")
        if rows.shape[1] not in (5, 4 + len(dims)) or "wp" in names or not np.isfinite(rows).all():
            raise InputError(f"{path}: these are not the columns of Corrfunc's DD in {binning}.")
        if len(dims) == 1:
            # Early versions printed the number of pairs first.
            is_early = not np.allclose(rows[1:, 0], rows[:-1, 1]) or not _whole(rows[:, 3])
            low, high, pairs = (2, 3, 0) if is_early and _whole(rows[:, 0]) else (0, 1, 3)
            edges, grid = {dims[0]: joined_edges(path, rows[:, low], rows[:, high])}, rows
        else:
            edges, grid, pairs = self._two_axes(path, rows, dims)
        if not _whole(grid[..., pairs]):
            raise InputError(
                f"{path}: column {pairs + 1} should be the number of pairs. Check --binning and "
                "--los, and give the counts unaltered."
            )
        return edges, grid[..., pairs], grid[..., -1]

    def _two_axes(
        self, path: str, rows: np.ndarray, dims: list[str]
    ) -> tuple[dict[str, np.ndarray], np.ndarray, int]:
        if self.los is None:
            raise InputError(
                f"{path} does not say what its line of sight is. Give --los z for Corrfunc.theory, "
                "or --los midpoint for Corrfunc.mocks."
            )
        if rows.shape[1] == 6:
            outer, inner, pairs, is_log = 1, 3, 4, False
        elif self.los not in AXES:
            outer, inner, pairs, is_log = 2, 3, 0, True
        else:
            outer, inner, pairs, is_log = (0, 1, 3, True) if "pi" in dims else (1, 2, 3, False)
        grid = as_grid(path, rows, outer, inner)
        across = np.linspace(0, grid[0, -1, inner], grid.shape[1] + 1)
        if not np.allclose(across[1:], grid[0, :, inner], rtol=1e-5):
            raise InputError(f"{path}: column {inner + 1} does not hold even edges in {dims[1]}.")
        along = self.bin_edges if is_log else joined_edges(path, grid[:, 0, 0], grid[:, 0, 1])
        if along is None:
            raise InputError(
                f"{path} lacks the lowest edge in {dims[0]}. Give --bin-file, the file of bins "
                "that Corrfunc read."
            )
        if is_log and (
            len(along) != len(grid) + 1
            or not np.allclose(np.log10(along[1:]), grid[:, 0, outer], rtol=0, atol=1e-5)
        ):
            raise InputError(f"{path}: the edges in {dims[0]} are not those of --bin-file.")
        return dict(zip(dims, (along, across), strict=True)), grid, pairs


def read_bin_file(path: str) -> np.ndarray:
    rows = read_table(path)
    if rows.shape[1] != 2:
        raise InputError(f"{path}: a file of bins has two columns, the low and the high edge.")
    return joined_edges(path, rows[:, 0], rows[:, 1])


def _whole(values: np.ndarray) -> bool:
    return bool(((values >= 0) & (values % 1 == 0)).all())
