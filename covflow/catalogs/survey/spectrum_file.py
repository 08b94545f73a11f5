"""Tables of a linear power spectrum."""

import re

import numpy as np

from covflow.catalogs.filecache import once_per_file
from covflow.catalogs.reading.tables import SmallTable
from covflow.catalogs.survey.power_spectrum import Spectrum
from covflow.errors import InputError

_POWER = "p|.*power|.*pk"
_NO_POWER = "(log|log10|ln)(k|kh|p|pk)|(delta|δ)(2|²|sq)k?|tk|transfer"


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
    return Spectrum(k, power)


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
    for column in columns:
        if re.fullmatch(_NO_POWER, table.words[column]):
            raise InputError(
                f"{table.path}: column {table.names[column]} is neither k nor P(k). Give k in "
                "h/Mpc and P(k) in (Mpc/h)³, not logarithms, Δ² or a transfer function."
            )
    return columns
