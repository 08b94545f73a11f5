"""The pair counts of FCFC (Zhao 2023), in text and binary.

FCFC takes auto pairs in both orders, and lists the first axis fastest. Its norm for weighted auto
pairs is W (W − 1); that is kept, so that ξ is the one that FCFC gives.
"""

import io
import re
import struct
from dataclasses import replace

import numpy as np

from covflow.catalogs.reading.formats.decoding import decode_text
from covflow.catalogs.reading.tables import read_table
from covflow.errors import InputError, Note, warn
from covflow.exchange.terms import ImportedCount, as_grid, bins_of, joined_edges
from covflow.files import open_binary
from covflow.pairs.bins import AXES

_BINARY = re.compile(rb"# Created by FCFC[^\n]*format = 0\n")
_SCHEMES = (("s",), ("s", "mu"), ("rp", "pi"))


def read_fcfc(path: str, *, los: str | None, in_box: bool) -> ImportedCount:
    """`los` and `in_box` are what the user said. The program that wrote the file overrules them."""
    with open_binary(path) as file:
        content = file.read()
    if header := _BINARY.match(content):
        try:
            term = _binary(path, io.BytesIO(content[header.end() :]))
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError, struct.error):
            raise InputError(f"{path}: the file is truncated or damaged.") from None
    else:
        term = _text(path, re.sub(r"[^\S\r\n]+", " ", decode_text(content, path)))
    if in_box and term.is_periodic is False:
        raise InputError(
            f"{path} is from FCFC's program for surveys, whose pairs do not wrap around a box, so "
            "the RR of a periodic box would give a wrong xi. Give --dr and --rr in place of --box."
        )
    usual = "z" if in_box or term.is_periodic else "midpoint"
    if los and term.is_periodic is not None and los not in (AXES if term.is_periodic else [usual]):
        text = f"The FCFC program that wrote these files has los {usual}, so --los is not used."
        warn(Note("line-of-sight", text, "Leave it out."))
        los = None
    return replace(term, bins=bins_of(path, term.bins.edges, los or usual))


def _text(path: str, text: str) -> ImportedCount:
    tracers = re.search(r"Numbers? of tracers:\s+(\d+)(?:\s+and\s+(\d+))?", text)
    norm = re.search(r"total number of pairs\):\s+([0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?)\s*\n", text)
    if not (tracers and norm):
        raise InputError(
            f"{path} lacks the header in which FCFC gives the numbers of tracers and the "
            "normalization. Give the files of PAIR_COUNT_FILE, as FCFC wrote them."
        )
    rows = read_table(path)
    if rows.shape[1] == 3:
        edges, shares = {"s": joined_edges(path, rows[:, 0], rows[:, 1])}, rows[:, 2]
    elif rows.shape[1] == 5 and re.search(r"\b(mu|pi)_min\b", text):
        grid = as_grid(path, rows, slow=2, fast=0)
        first, second = ("rp", "pi") if "pi_min" in text else ("s", "mu")
        edges = {
            first: joined_edges(path, *grid[0, :, :2].T),
            second: joined_edges(path, *grid[:, 0, 2:4].T),
        }
        if second == "mu":  # printed with ten digits, but always even
            edges["mu"] = np.linspace(0, edges["mu"][-1], len(grid) + 1)
        shares = grid[..., 4].T
    else:
        raise InputError(f"{path}: the columns are not those of FCFC's pair counts.")
    is_auto = tracers[2] is None
    pairs = float(norm[1]) / (2 if is_auto else 1)
    points = float(tracers[1]), float(tracers[2] or tracers[1])
    program = re.search(r"Created by FCFC_2PT(_BOX)?\b", text)
    is_weighted, counts = "weighted number" in text, shares * pairs
    if not is_weighted:  # the shares are printed with ten digits
        whole = np.round(2 * counts) / 2
        is_weighted = not np.allclose(counts, whole, rtol=1e-8, atol=0)
        counts = counts if is_weighted else whole
    return ImportedCount(
        path,
        bins_of(path, edges, "z"),
        counts,
        pairs,
        is_auto,
        points,
        is_weighted=is_weighted,
        is_periodic=bool(program[1]) if program else None,
    )


def _binary(path: str, stream: io.BytesIO) -> ImportedCount:
    def record(kind: str) -> np.ndarray:
        marker = stream.read(8)
        data = stream.read(*struct.unpack("<Q", marker))
        if stream.read(8) != marker:
            raise ValueError("the record does not end as it began")
        return np.frombuffer(data, kind)

    is_double, _, is_periodic, is_cross, is_weighted, scheme, *shape = record("<i4").tolist()
    real, number = "<f8" if is_double else "<f4", "<f8" if is_weighted else "<i8"
    if is_periodic:
        record(real)  # the sides, in a unit of FCFC's own
    dims = _SCHEMES[scheme]
    edges = {dim: np.linspace(0, 1, shape[1] + 1) if dim == "mu" else record(real) for dim in dims}
    totals, (norm,), _, counts = record(number), record("<f8"), record("<f8"), record(number)
    orders = 1 if is_cross else 2
    return ImportedCount(
        path,
        bins_of(path, edges, "z"),
        counts.reshape(shape[::-1]).T / orders,
        float(norm) / orders,
        not is_cross,
        None if is_weighted else (float(totals[0]), float(totals[-1])),
        is_weighted=bool(is_weighted),
        is_periodic=bool(is_periodic),
    )
