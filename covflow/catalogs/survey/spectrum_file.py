"""Tables of a linear power spectrum."""

import re

import numpy as np

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.formats.registry import open_file
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.catalogs.reading.tables import SmallTable, word_of
from covflow.catalogs.survey.power_spectrum import Spectrum
from covflow.errors import InputError

_POWER = "p|.*power|.*pk"
_NO_POWER = "(log|log10|ln)(k|kh|p|pk)|(delta|δ)(2|²|sq)k?|transfer"
_NO_POWER += "|t(k|cdm|b|g|m|tot)(k2)?|d(elta)?(cdm|b|g|m|tot)"


@once_per_file
def read_spectrum(path: str) -> Spectrum:
    """The spectrum in the columns named k and P(k), or else in the first two."""
    table = SmallTable(path)
    columns = _k_and_power(table)
    rows = table.numbers(columns)
    if min(rows.shape) < 2:
        raise InputError(f"{path}: a power spectrum needs two or more rows of k and P(k).")
    factors = [table.in_mpc_h(columns[0], -1), table.in_mpc_h(columns[1], 3)]
    k, power = (rows * factors).T
    for bad, rule in (
        (~((k > 0) & (power > 0) & np.isfinite(k + power)), "both must be above 0, not logarithms"),
        (np.diff(k, prepend=0) <= 0, "k must rise from row to row"),
    ):
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{path}: data row {row + 1} has k = {k[row]:g}, P = {power[row]:g}; {rule}."
            )
    if looks_like := _other_shape(k, power):
        raise InputError(
            f"{path} has the shape of {looks_like}, and not of a power spectrum, which rises as k "
            "on large scales and falls on small ones. Give P(k) in (Mpc/h)³."
        )
    return Spectrum(k, power)


def _other_shape(k: np.ndarray, power: np.ndarray) -> str | None:
    """By the slopes on either side of the turnover. Those of P(k) are near 0.9 and −2.1."""
    if k[0] > 0.002 or k[-1] < 0.5:
        return None
    ends = np.log([0.002, 0.004, 0.2, 0.5])
    large, _, small = np.diff(np.interp(ends, np.log(k), np.log(power))) / np.diff(ends)
    if -0.3 < large < 0.1 and -1.75 < small < -1.1:
        return "a transfer function T(k)"
    return "Δ² or k² T(k)" if large > 1.5 and 0 < small < large - 1 else None


def _k_and_power(table: SmallTable) -> list[int]:
    k = table.find("k", "kh", "wavenumber", "kmid", "kcen", "kmean", "keff")
    if k is None:
        columns = table.numeric[:2]
    else:
        others = [column for column in table.numeric if column != k]
        spectra = [column for column in others if re.match(_POWER, table.words[column])]
        linear = [
            column for column in spectra if re.match("pk?(l|lin|linear)k?$", table.words[column])
        ]
        columns = [k, *(linear or spectra or others)[:1]]
    with open_file(table.path, FileOptions()) as file:
        head = file.stream.read(1 << 13).decode("latin1")
    numbered = re.findall(r"(?m)^#\s*1:k.*?\s2:(\S+)", head)  # as CLASS names its columns
    for name in [table.names[column] for column in columns] + numbered:
        if re.fullmatch(_NO_POWER, word_of(name)):
            raise InputError(
                f"{table.path}: column {name} is neither k nor P(k). Give k in "
                "h/Mpc and P(k) in (Mpc/h)³, not logarithms, Δ² or a transfer function."
            )
    return columns
