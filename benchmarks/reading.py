"""Time and memory of `read_catalog` beside each format's own library.

    python benchmarks/reading.py [--rows 10000000] [--text-rows 2000000] [--repeats 3]

Each file has seven columns, of which x, y, z and w are read. Every measurement is a fresh process
on one thread with the file in the page cache; covflow and the library alternate, and the median
is shown. Imports are left out by reading a small file first. Memory is the rise of the peak
resident size (Linux), over the size of the four columns in the file's number type.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from timing import parse

from covflow.catalogs.loading import read_catalog

NAMES = ["x", "y", "z", "w", "vx", "vy", "vz"]
USED = NAMES[:4]
CASES = [
    *((kind, item) for kind in ("fits", "hdf5", "hdf5 compound", "parquet") for item in "df"),
    *((kind, "d") for kind in ("text %.18e", "text %12.4f", "csv %.8g")),
]


def write(path: Path, kind: str, item: str, rows: int) -> None:
    rng = np.random.default_rng(1)
    table = np.empty(rows, [(name, item) for name in NAMES])
    for name in NAMES:
        table[name] = rng.uniform(0, 1000, rows)
    if kind == "fits":
        fits.writeto(path, table, overwrite=True)
    elif kind == "parquet":
        pq.write_table(pa.table({name: table[name] for name in NAMES}), path)
    elif kind.startswith("hdf5"):
        with h5py.File(path, "w") as file:
            file.update({"halos": table} if "compound" in kind else {n: table[n] for n in NAMES})
    else:
        delimiter = "," if kind.startswith("csv") else " "
        np.savetxt(path, table, kind.split()[1], delimiter, header=delimiter.join(NAMES))


def library(path: str, kind: str) -> object:
    """The used columns as arrays in memory, in native byte order."""
    if kind == "fits":
        with fits.open(path) as file:
            return [file[1].data[n].astype(file[1].data[n].dtype.newbyteorder("=")) for n in USED]
    if kind == "parquet":
        return [column.to_numpy() for column in pq.read_table(path, columns=USED).columns]
    if kind.startswith("hdf5"):
        with h5py.File(path) as file:
            return (
                file["halos"].fields(USED)[:] if "compound" in kind else [file[n][:] for n in USED]
            )
    return np.loadtxt(path, usecols=range(4), delimiter="," if kind.startswith("csv") else None)


def covflow(path: str, kind: str) -> object:
    return read_catalog(path, position=USED[:3], weight="w")


def resident(field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(match[1]) if match else 0


def measure(reader: str, kind: str, path: str, small: str) -> None:
    pa.set_cpu_count(1)
    pa.set_io_thread_count(1)
    read = {"covflow": covflow, "library": library}[reader]
    read(small, kind)
    # A virtual machine's host may take idle pages back, and they are then slow to touch.
    np.ones(2**27)
    Path("/proc/self/clear_refs").write_text("5")  # forget that peak
    before, start = resident("VmRSS"), time.perf_counter()
    result = read(path, kind)
    print(json.dumps([time.perf_counter() - start, resident("VmHWM") - before]))
    del result


def compare(kind: str, item: str, rows: int, repeats: int) -> str:
    runs: dict[str, list[list[float]]] = {"covflow": [], "library": []}
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "large"), Path(folder, "small")
        write(path, kind, item, rows)
        write(small, kind, item, 10)
        for reader in [*runs] * repeats:
            command = [sys.executable, __file__, "--measure", reader, kind, str(path), str(small)]
            runs[reader].append(json.loads(subprocess.check_output(command)))
    ours, theirs = (statistics.median(run[0] for run in runs[reader]) for reader in runs)
    memory = max(run[1] for run in runs["covflow"]) / (len(USED) * rows * np.dtype(item).itemsize)
    return (
        f"| {kind} | {np.dtype(item)} | {rows:,} | {ours:.3f} | {theirs:.3f} "
        f"| {ours / theirs:.2f} | {memory:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--text-rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="the formats whose name holds this")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    options = parse(parser, rows=1000, text_rows=1000, repeats=1, only="csv")
    if options.measure:
        measure(*options.measure)
        return
    print("| Format | Type | Rows | covflow (s) | Library (s) | Time ratio | Memory / columns |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for kind, item in CASES:
        if options.only in kind:
            rows = options.text_rows if "%" in kind else options.rows
            print(compare(kind, item, rows, options.repeats), flush=True)


if __name__ == "__main__":
    main()
