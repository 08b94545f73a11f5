"""Other pair counters, each as a function from a case to (seconds, counts), or to None.

All run on one thread in double precision. Converting and reading the input is not timed.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import timed

SPHERE = 1024.0  # FCFC counts angles as chords, and cannot tabulate very short ones


def sky(catalog):
    x, y, z = catalog.positions.T
    ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    return ra, dec, np.linalg.norm(catalog.positions, axis=1)


def corrfunc(case):
    from Corrfunc import mocks, theory

    edges, dims = case.bins.edges, case.bins.dims
    on_sky = dims == ("theta",) or (len(dims) == 2 and case.bins.los == "midpoint")
    names = ("RA", "DEC", "CZ")[: 2 if dims == ("theta",) else 3] if on_sky else "XYZ"
    options = {"autocorr": case.second is None, "nthreads": 1, "binfile": np.array(edges[dims[0]])}
    for number, catalog in enumerate(filter(None, (case.first, case.second)), 1):
        columns = sky(catalog) if on_sky else catalog.positions.T.copy()
        options |= {f"{name}{number}": column for name, column in zip(names, columns, strict=False)}
        if catalog.weights is not None:
            options |= {f"weights{number}": catalog.weights, "weight_type": "pair_product"}
    if not on_sky:
        options |= {"periodic": case.period is not None, "boxsize": case.period}
    elif len(dims) == 2:
        options |= {"cosmology": 1, "is_comoving_dist": True}
        options["binfile"][0] = max(edges[dims[0]][0], 1e-9)  # it refuses an edge at 0
    if "mu" in edges:
        options |= {"mu_max": 1.0, "nmu_bins": case.bins.shape[1]}
    if "pi" in edges:
        options["pimax"] = edges["pi"][-1]
    function = {
        "s": theory.DD,
        "mu": mocks.DDsmu_mocks if on_sky else theory.DDsmu,
        "pi": mocks.DDrppi_mocks,
        "theta": mocks.DDtheta_mocks,
    }[dims[-1]]
    seconds, result = timed(function, **options)
    counts = result["npairs"] * (1.0 if case.first.weights is None else result["weightavg"])
    if case.second is None:
        counts[0] -= len(case.first) * (edges[dims[0]][0] == 0)  # it pairs points with themselves
        counts /= 2
    return seconds, counts.reshape(case.bins.shape)


def treecorr(case):
    import treecorr as tc

    if len(case.bins.dims) == 2:
        return None  # it has no bins in mu or pi
    (edges,) = case.bins.edges.values()
    options = {"min_sep": edges[0], "max_sep": edges[-1], "nbins": len(edges) - 1, "bin_slop": 0}

    def convert(catalog):
        if "s" in case.bins.edges:
            return tc.Catalog(
                **dict(zip("xyz", catalog.positions.T, strict=True)), w=catalog.weights
            )
        ra, dec, _ = sky(catalog)
        return tc.Catalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")

    if "s" in case.bins.edges:
        counter = tc.NNCorrelation(bin_type="Linear", **options)
    else:
        counter = tc.NNCorrelation(sep_units="deg", metric="Arc", **options)
    catalogs = [convert(catalog) for catalog in (case.first, case.second) if catalog]
    seconds, _ = timed(counter.process, *catalogs, num_threads=1)
    return seconds, counter.weight


def fcfc_seconds(program, folder):
    """The time for its trees and its count, going by when its messages arrive."""
    command = [shutil.which("stdbuf"), "-oL", program, "-c", "conf"]
    options = {"cwd": folder, "env": {"OMP_NUM_THREADS": "1"}, "text": True}
    seconds, start = 0.0, None
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        for line in process.stdout:
            if "recorded objects" in line or line.startswith("Counting"):
                start = time.perf_counter()
            elif start and "DONE" in line:
                seconds, start = seconds + time.perf_counter() - start, None
    if process.returncode or not seconds:
        raise RuntimeError(f"{program} failed, or its messages are not those of version 1.0.1.")
    return seconds


def fcfc(case, build):
    edges = {name: np.array(values) for name, values in case.bins.edges.items()}
    outer = case.bins.dims[0]
    in_box = case.period or (len(edges) == 2 and case.bins.los == "z")
    with tempfile.TemporaryDirectory() as name:
        folder, catalogs = Path(name), [c for c in (case.first, case.second) if c]
        weighted = case.first.weights is not None
        for label, catalog in zip("DR", catalogs, strict=False):
            positions = catalog.positions
            if outer == "theta":
                positions = SPHERE * positions / np.linalg.norm(positions, axis=1, keepdims=True)
            table = np.column_stack([positions, *[catalog.weights] * weighted])
            np.savetxt(folder / label, table, fmt="%.17g")
        if outer == "theta":
            edges[outer] = 2 * SPHERE * np.sin(np.radians(edges[outer]) / 2)

        def each(value):
            return f"[{', '.join([value] * len(catalogs))}]"

        labels = f"[{', '.join('DR'[: len(catalogs)])}]"
        keys = {
            "CATALOG": labels,
            "CATALOG_LABEL": labels,
            "ASCII_FORMATTER": each('"' + " ".join(["%lf"] * (3 + weighted)) + '"'),
            "POSITION": each("$1, $2, $3"),
            "BINNING_SCHEME": {"mu": 1, "pi": 2}.get(case.bins.dims[-1], 0),
            "PAIR_COUNT": "DR" if case.second else "DD",
            "PAIR_COUNT_FILE": "counts",
            "SEP_BIN_FILE": "edges",
            "OUTPUT_FORMAT": 1,
            "OVERWRITE": 2,
            "VERBOSE": "T",
        }
        if weighted:
            keys["WEIGHT"] = each("$4")
        if in_box:
            keys["BOX_SIZE"] = case.period or 2 * case.first.positions.max()
        if "mu" in edges:
            keys["MU_BIN_NUM"] = case.bins.shape[1]
        if "pi" in edges:
            keys.update(PI_BIN_MIN=0, PI_BIN_MAX=edges["pi"][-1], PI_BIN_SIZE=edges["pi"][1])
        (folder / "conf").write_text("".join(f"{key} = {keys[key]}\n" for key in keys))
        limits = np.column_stack([edges[outer][:-1], edges[outer][1:]])
        np.savetxt(folder / "edges", limits, fmt="%.17g")
        program = Path(build, "FCFC_2PT_BOX" if in_box else "FCFC_2PT").resolve()
        seconds = fcfc_seconds(program, folder)
        shares = np.loadtxt(folder / "counts")[:, -1].reshape(case.bins.shape[::-1]).T
    totals = [len(c) if c.weights is None else c.weights.sum() for c in catalogs]
    norm = totals[0] * totals[1] if case.second else totals[0] * (totals[0] - 1) / 2
    return seconds, shares * norm
