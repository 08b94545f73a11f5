"""Euclid's FITS products of multipoles and their covariance, as euclidlib reads them."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from covflow.catalogs.reading.tables import SmallTable
from covflow.catalogs.survey.cosmology import Cosmology, named_model
from covflow.errors import InputError, Note, listing, warn
from covflow.exchange.exports import covariance_to_invert, fits_file, one_redshift
from covflow.exchange.xi_tables import XiTable
from covflow.files import Location, open_binary
from covflow.store.imported_xi import find_xi
from covflow.store.runs import Run

ELLS = range(5)
_TABLE = "CORRELATION"
# Each parameter that euclidlib cannot do without, under the keywords that it takes for it.
_REQUIRED = (("H0", "HUBBLE"), ("OMEGA_M", "OMEGA_CDM0"), ("OMEGA_B", "OMEGA_B0"))
_COSMOLOGY = (
    *(keyword for names in _REQUIRED for keyword in names),
    *("OMEGA_K", "OMEGA_K0", "W0", "W_STATE", "WA", "N_MNU", "MNU"),
    *("NS", "INDEX_N", "SIGMA_8", "AS"),
)


def euclid_file(results: xr.Dataset, cosmology: Mapping[str, float]) -> bytes:
    """The tables CORRELATION and COVARIANCE, and after them all of covflow's own FITS export."""
    ell, s = _multipole_labels(results)
    source = "observed" if "observed" in results else "mean"
    separations = np.unique(s)
    columns = {"SCALE": separations}
    for order in ELLS:
        # Odd multipoles of one tracer vanish. An even one that was not measured does not.
        columns[f"XI{order}"] = np.full(len(separations), 0 if order % 2 else np.nan, float)
        rows = ell == order
        columns[f"XI{order}"][np.searchsorted(separations, s[rows])] = results[source].values[rows]
    multipoles = fits.BinTableHDU(Table(columns, units={"SCALE": "Mpc/h"}), name=_TABLE)
    multipoles.header["XI_OF"] = source, "observed, or the mean of the mocks"

    # cloelike joins the nine blocks of the even multipoles before it cuts any.
    orders, size = np.union1d(ell, ELLS[::2]), len(separations)
    places = np.searchsorted(orders, ell) * size + np.searchsorted(separations, s)
    matrix = np.full((len(orders) * size,) * 2, np.nan)
    matrix[np.ix_(places, places)] = covariance_to_invert(results)
    (pole_i, pole_j), (i, j) = np.divmod(np.indices(matrix.shape).reshape(2, -1), size)
    elements = {"SI": separations[i], "SJ": separations[j], "MULTIPOLE-I": orders[pole_i]}
    elements |= {"MULTIPOLE-J": orders[pole_j], "COVARIANCE": matrix.ravel()}
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        covariance = fits.BinTableHDU(Table(elements), name="COVARIANCE")  # of the hyphens

    cards: dict[str, Any] = {"STAT": "MULTIPOLE", "BIN1NUM": len(separations)}
    cards["ELLS"] = ",".join(map(str, np.unique(ell))), "the multipoles that were measured"
    cards["USABLE"] = results.attrs["usable"], "see VERDICT in the primary header"
    if (redshift := one_redshift(results)) is not None:
        cards["Z_EFF"] = redshift
    unknown = [names[0] for names in _REQUIRED if not cosmology.keys() & set(names)]
    cards |= {**cosmology, **dict.fromkeys(unknown, ("NaN", "not known to covflow"))}
    for table in (multipoles, covariance):
        table.header.update(cards)
    if lacking := sorted(set(orders) - set(ell)):
        text = f"The multipoles {listing(lacking)} were not measured, and are NaN in the file."
        warn(Note("lacking-multipoles", text, "In cloelike, give them an empty range of scales."))
    wanted = [("NS", "INDEX_N"), ("AS",), *[("N_MNU",)] * bool(cosmology.get("MNU"))]  # by cloelib
    unknown += [names[0] for names in wanted if not cosmology.keys() & set(names)]
    if unknown := unknown + ["Z_EFF"] * (redshift is None):
        text = f"The run does not know {listing(unknown)}, so the header gives no value."
        warn(Note("unknown-cosmology", text, "Set in it what your likelihood reads from there."))
    return fits_file(results, [multipoles, covariance])


def _multipole_labels(results: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    if "statistic" in results.coords and len(names := np.unique(results["statistic"])) > 1:
        raise InputError(
            f"a file of Euclid holds one statistic, and these results join {listing(names)}. "
            f"First run `covflow reduce` with --statistic {names[0]}."
        )
    if not {"ell", "s"} <= set(results.coords) or results["ell"].max() > ELLS[-1]:
        raise InputError(
            f"a file of Euclid holds multipoles up to {ELLS[-1]} in bins of s, and these results "
            "do not. First run `covflow reduce` with --ells 0,2,4."
        )
    return results["ell"].values.astype(int), results["s"].values.astype(float)


def fiducial_cosmology(folder: Location) -> dict[str, float]:
    """What a run's folder knows of it, by Euclid's keywords."""
    if (xi := find_xi(folder)) is not None:
        return dict(xi.attrs.get("cosmology", {}))
    try:
        written = json.loads(Run.open(folder).first.manifest.workflow).get("cosmology")
    except InputError:  # the results are in a folder of their own
        return {}
    keys = Cosmology.parse(written, "cosmology") if written else None
    if keys is None or keys.table:
        return {}
    if keys.name:
        model = named_model(keys.name)
        found = {"H0": model.H0.value, "OMEGA_M": model.Om0, "OMEGA_B": model.Ob0}
        found |= {"NS": model.meta.get("n"), "SIGMA_8": model.meta.get("sigma8")}
        masses = model.m_nu.value
    else:
        found = {"H0": keys.h and 100 * keys.h, "OMEGA_M": keys.omega_m, "OMEGA_K": keys.omega_k}
        found |= {"W0": keys.w0, "WA": keys.wa}
        masses = keys.m_nu
    known = {keyword: float(value) for keyword, value in found.items() if value is not None}
    return known | {"MNU": float(sum(masses)), "N_MNU": int(np.count_nonzero(masses))}


def is_euclid(path: str) -> bool:
    """Whether it is a FITS file whose first table has the columns of Euclid's multipoles."""
    with open_binary(path) as file, warnings.catch_warnings(action="ignore"):
        if not file.read(6).startswith((b"SIMPLE", b"\x1f\x8b")):
            return False
        file.seek(0)
        try:
            with fits.open(file) as parts:
                return _TABLE in parts[1].name and "SCALE" in parts[1].columns.names
        except (OSError, EOFError, ValueError, IndexError, AttributeError, fits.VerifyError):
            return False


def read_euclid(path: str, ells: Sequence[int]) -> XiTable:
    """The multipoles `ells`, or all that the file has columns for."""
    if not is_euclid(path):
        raise InputError(f"{path} is damaged, or has no table {_TABLE} of Euclid's multipoles.")
    table = SmallTable(path)
    names = table.names
    present = [order for order in ELLS if f"XI{order}" in names]
    if not present or not set(ells) <= set(present):
        raise InputError(
            f"{path} has the columns {listing(names)}, so --ells cannot be {list(ells or ELLS)}."
        )
    with open_binary(path) as file, fits.open(file) as parts:
        header = parts[1].header
        cosmology = {key: header[key] for key in _COSMOLOGY if _is_number(header.get(key))}
        facts: dict[str, Any] = {"cosmology": cosmology}
        if _is_number(redshift := header.get("Z_EFF")) and redshift > 0:  # 0 stands for unknown
            facts["z_eff"] = float(redshift)
    chosen = list(ells or present)
    columns = [names.index(name) for name in ("SCALE", *(f"XI{order}" for order in chosen))]
    rows = table.numbers(columns)
    s, curves = rows[:, 0] * table.in_mpc_h(columns[0], 1), rows[:, 1:].T
    return XiTable(path, "s", s, curves, {"ell": chosen}, _even_edges(s), facts)


def measured(tables: Mapping[str, XiTable]) -> dict[str, XiTable]:
    """Without the multipoles that are blank in every file, as the format has columns for all."""
    first = next(iter(tables.values()))
    if any(table.content != first.content for table in tables.values()):
        return dict(tables)  # to be refused when they are joined
    kept = np.nan_to_num([table.curves for table in tables.values()]).any(axis=(0, 2))
    if not kept.any():
        raise InputError(f"{first.place} holds nothing but zeros, as do the other files.")
    labels = {"ell": np.array(first.labels["ell"])[kept].tolist()}
    return {mock: replace(t, curves=t.curves[kept], labels=labels) for mock, t in tables.items()}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _even_edges(centres: np.ndarray) -> np.ndarray | None:
    """The files give centres only, from which the edges follow if the bins are of one width."""
    widths = np.diff(centres)
    if not len(widths) or not np.allclose(widths, widths[0], rtol=1e-5, atol=0):
        return None
    edges = centres[0] + widths.mean() * (np.arange(len(centres) + 1) - 0.5)
    if edges[0] < -1e-5 * widths[0]:
        return None
    return np.column_stack([edges[:-1], edges[1:]]).clip(min=0)
