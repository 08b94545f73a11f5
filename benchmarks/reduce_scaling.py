"""Time and memory of reducing a store of 200 × 100 bins to 540 multipole bins.

    python benchmarks/reduce_scaling.py [--mocks 1250 2500 5000] [--subsets 2] [--folder DIR]

One store of Poisson counts is written, and each row reduces its first mocks in a fresh process:
`correlation`, and then `reduce_run`, which also assesses the covariance and writes the results.
Memory is the peak resident size of that process (Linux).
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from timing import parse

from covflow.analysis.reduction import reduce_run
from covflow.reduce.correlation import correlation
from covflow.report.findings import RunFacts
from covflow.store.counts import CountStore
from covflow.store.dataset import open_counts
from covflow.store.folder import Folder
from covflow.store.schema import Manifest, StoredStatistic
from covflow.workflow.reduce_settings import ReduceSettings

S, MU = np.arange(201.0), np.linspace(0, 1, 101)
SETTINGS = ReduceSettings.parse({"ells": [0, 2, 4], "s": S[20:]})


def write_store(folder: str, mocks: int, subsets: int) -> None:
    statistic = StoredStatistic(
        edges={"s": S.tolist(), "mu": MU.tolist()},
        los="z",
        mock_terms=["dd"],
        subset_terms=["dr", "rr"],
        m_a=1,
    )
    manifest = Manifest(
        statistics={"main": statistic},
        settings={},
        inputs={},
        has_fingerprints=False,
        mocks=[str(mock) for mock in range(mocks)],
        subsets=subsets,
    )
    store = CountStore(Folder(folder), manifest)
    store.save_manifest()
    writer, rng = store.writer(), np.random.default_rng(0)
    # The pairs of 155,250 points at a density of 2.3e-4.
    pairs = np.outer(155_250 / 2 * 2.3e-4 * 4 * np.pi / 3 * np.diff(S**3), np.diff(MU))

    def unit(term: str, scale: int) -> dict:
        return {term: rng.poisson(scale * pairs).astype(float), f"{term}_norm": scale * 1.2e10}

    for row in range(mocks):
        writer.write(row, None, unit("dd", 1))
        for subset in range(subsets):
            writer.write(row, subset, unit("dr", 2) | unit("rr", 1))


def measure(folder: str, mocks: int) -> None:
    counts = open_counts(folder).isel(mock=slice(mocks))
    start = time.perf_counter()
    correlation(counts, ells=SETTINGS.ells, s=SETTINGS.s)
    middle = time.perf_counter()
    reduce_run(folder, {"main": (counts, SETTINGS.projection)}, SETTINGS, RunFacts())
    xi, whole = middle - start, time.perf_counter() - middle
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"| {mocks:,} | {xi:.1f} | {1e3 * xi / mocks:.2f} | {whole:.1f} | {peak:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mocks", type=int, nargs="+", default=[1250, 2500, 5000])
    parser.add_argument("--subsets", type=int, default=2)
    parser.add_argument("--folder", help="where the temporary store goes")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parse(parser, mocks=[4])
    if options.measure:
        measure(options.measure, options.mocks[0])
        return
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        write_store(folder, max(options.mocks), options.subsets)
        print("| Mocks | correlation (s) | per mock (ms) | Whole reduction (s) | Memory (GB) |")
        print("| --- | --- | --- | --- | --- |", flush=True)
        for mocks in options.mocks:
            command = [sys.executable, __file__, "--measure", folder, "--mocks", str(mocks)]
            subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
