"""Whole runs with patches beside runs without, and the CPU time to an answer beside FCFC.

    python benchmarks/patch_runs.py cost [--rounds N] [--quick]
    python benchmarks/patch_runs.py store [--quick]
    python benchmarks/patch_runs.py answer [--fcfc FOLDER] [--quick]

Each run is a fresh `covflow run` on one worker, from its start to its report.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
import tomli_w
from cases import Case, cut_sky
from timing import parse

from covflow import Bins
from covflow.store.folder import Folder
from covflow.store.ledger import Ledger

GALAXIES, M = 120_000, 50
SKY_BINS = {"s": {"start": 0, "stop": 152, "step": 4}, "mu": 50}
SKY_REDUCE = {"ells": [0, 2], "s": {"start": 24, "stop": 152, "step": 8}}
# Errors that are right to 5% take 25 mocks by patch. A sample covariance needs 250 for them to
# scatter by no more than that, and to widen those of a fit of 26 bins by no more.
PATCH_MOCKS, SAMPLE_MOCKS = 25, 250


def sky_workflow(folder, mocks, galaxies):
    sizes = {f"mock_{number}": galaxies for number in range(mocks)} | {"randoms": 10 * galaxies}
    for seed, (name, size) in enumerate(sizes.items()):
        points = cut_sky(seed, size)
        columns = [*points.positions.T, points.weights]
        np.save(folder / f"{name}.npy", np.rec.fromarrays(columns, names=list("xyzw")))
    return {
        "mocks": {"files": "mock_*.npy", "weight": "w"},
        "randoms": {"files": "randoms.npy", "weight": "w"},
        "bins": SKY_BINS,
        "reduce": SKY_REDUCE,
    }


def box_workflow(mocks):
    return {
        "mocks": {"generator": "poisson", "count": mocks, "density": 14_000 / 300**3},
        "geometry": {"box": 300, "periodic": True},
        "bins": {"s": {"start": 0, "stop": 60, "step": 3}, "mu": 20, "los": "z"},
        "reduce": {"ells": [0, 2]},
    }


def by_patch(keys, patches=None):
    cut = {"jackknife": {"patches": patches}} if patches else {}
    return keys | cut | {"reduce": keys["reduce"] | {"method": "patches"}}


def command(*arguments):
    """The seconds that it takes, and its peak memory in MB."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "covflow", *map(str, arguments)]
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"covflow {' '.join(words[3:])} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def run(folder, keys):
    shutil.rmtree(folder / "run", ignore_errors=True)
    (folder / "work.toml").write_text(tomli_w.dumps(keys | {"cluster": {"workers": 1}}))
    return command("run", folder / "work.toml", "--output", folder / "run")[0]


def cost(folder, options):
    sky = sky_workflow(folder, *((2, 5000) if options.quick else (10, GALAXIES)))
    boxes = box_workflow(4 if options.quick else 100)
    print("| Run | Plain (s) | With patches, over that |\n| --- | --- | --- |")
    runs = [("Boxes", boxes, (None,)), ("Cut sky", sky, (None, 1000))]
    for title, keys, patches in runs[: 1 if options.quick else 2]:
        one = {"files": "mock_0.npy"} if keys is sky else {"count": 1}
        for each in () if options.quick else (keys, by_patch(keys)):
            run(folder, each | {"mocks": keys["mocks"] | one})  # which compiles
        ways = {"plain": keys} | {count or "chosen": by_patch(keys, count) for count in patches}
        rounds = [[run(folder, each) for each in ways.values()] for _ in range(options.rounds)]
        plain, *times = np.min(rounds, axis=0)  # a busy host only ever adds time
        ratios = (f"{t / plain:.2f} ({way})" for way, t in zip([*ways][1:], times, strict=True))
        print(f"| {title} | {plain:.1f} | {', '.join(ratios)} |", flush=True)


def store(folder, options):
    """The bins decide the size, so small mocks serve for the memory of a reduction."""
    desi = {"s": {"start": 0, "stop": 200, "step": 1}, "mu": np.linspace(-1, 1, 201).tolist()}
    bins = {"bins": desi, "reduce": {"ells": [0, 2, 4], "s": {"start": 20, "stop": 200, "step": 4}}}
    run(folder, by_patch(sky_workflow(folder, 1, 2000 if options.quick else GALAXIES) | bins, 200))
    size = sum(path.stat().st_size for path in (folder / "run/counts.zarr").rglob("*"))
    print(f"One mock in 200 × 200 bins, with its patches, takes {size / 1e6:.1f} MB.", flush=True)
    mocks = 1 if options.quick else 100
    if not options.quick:
        run(folder, by_patch(sky_workflow(folder, mocks, 8000) | bins, 200))
    seconds, megabytes = command("reduce", folder / "run")
    print(f"{mocks} of them reduce in {seconds:.0f} s and {megabytes:.0f} MB.")


def answer(folder, options):
    """FCFC counts DD, and DR with one random per galaxy, which is scaled to all M. Its RR is left
    out, as one count of it can serve every mock."""
    mocks, galaxies = 2, 5000 if options.quick else GALAXIES
    keys = by_patch(sky_workflow(folder, mocks, galaxies))
    for _ in range(1 if options.quick else 2):  # the first compiles
        run(folder, keys)
    ours = sum(each.cpu_seconds for each in Ledger.read(Folder(folder / "run")).timings.values())
    print(f"covflow: {ours / mocks:.2f} s a mock, {PATCH_MOCKS * ours / mocks:.0f} s in all.")
    if options.fcfc:
        data, randoms = cut_sky(0, galaxies), cut_sky(1, galaxies)
        bins = Bins(s=np.arange(0, 153, 4), mu=np.linspace(0, 1, 51))
        dd, dr = (peers.fcfc(Case(data, each, bins), options.fcfc)[0] for each in (None, randoms))
        print(f"FCFC: {dd + M * dr:.0f} s a mock, {SAMPLE_MOCKS * (dd + M * dr):.0f} s in all.")
        print(f"A mock of LC by FCFC would take {3 * dd + 2 * dr:.1f} s.")


def main():
    benchmarks = {each.__name__: each for each in (cost, store, answer)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--fcfc", help="a build of FCFC with SIMD, in double precision")
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, rounds=1)
    with tempfile.TemporaryDirectory() as folder:
        benchmarks[options.benchmark](Path(folder), options)


if __name__ == "__main__":
    main()
