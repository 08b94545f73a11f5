"""How `count_pairs` scales with threads, volume, density and shape; its memory and start-up."""

import argparse
import subprocess
import sys

import numpy as np
from cases import MU, SLAB, SLAB_POINTS, Case, S, slab
from timing import parse, timed

from covflow import Bins, Catalog

BINS = Bins(s=S, mu=MU, los="z")

MEMORY = """
import resource, sys, numpy as np, covflow
bins = covflow.Bins(s=np.linspace(0, 5, 11), mu=np.linspace(0, 1, 11))
rng = np.random.default_rng(0)
positions = rng.random((int(sys.argv[1]), 3))
positions *= 3000
points = covflow.Catalog(positions, rng.random(len(positions)))
covflow.count_pairs(points[:100], bins=bins)
before = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
covflow.count_pairs(points, bins=bins)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / len(points))
"""
FIRST_PAIRS = """
import covflow
covflow.count_pairs(covflow.Catalog([[0, 0, 1], [0, 0, 2]]), bins=covflow.Bins(s=[0, 2], mu=[0, 1]))
"""


def shaped(seed, shape, size):
    """Points that have about as many pairs as the same number in the slab."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(size, 3))
    if shape == "clustered":
        centres = np.random.default_rng(0).random((1500, 3)) * SLAB
        sizes = 10 ** rng.uniform(-1, 1.3, (size, 1))
        return Catalog(centres[rng.integers(0, 1500, size)] + directions * sizes)
    if shape == "thin shell":
        radii = rng.uniform(550, 555, (size, 1))
        return Catalog(directions * radii / np.linalg.norm(directions, axis=1, keepdims=True))
    patches = np.random.default_rng(0).random((20, 3)) * 20_000
    return Catalog(patches[rng.integers(0, 20, size)] + rng.random((size, 3)) * 200)


def python(*arguments):
    return timed(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=SLAB_POINTS)
    parser.add_argument("--most-points", type=int, default=30_000_000, help="for the memory")
    options = parse(parser, points=500, most_points=10_000)
    size = options.points
    base = slab(BINS, size=size)
    dense = slab(BINS, size=10 * size)
    # A strip of the first catalogue meets the same neighbours in a tenth of the time.
    strip = dense.first[np.abs(dense.first.positions[:, 1] - 750) < 75]
    cases = {
        "slab": (base, 1),
        "two threads": (base, 2),
        "ten times the volume": (slab(BINS, size=10 * size, box=SLAB * [1, 2.5, 4]), 1),
        "ten times the density": (Case(strip, dense.second, BINS), 1),
    }
    for shape in ("clustered", "thin shell", "20 scattered patches"):
        cases[shape] = Case(shaped(1, shape, size), shaped(2, shape, size), BINS), 1
    base.count()
    speeds = {name: [] for name in cases}
    for _ in range(3):
        for name, (case, threads) in cases.items():
            seconds, counts = timed(case.count, threads)
            speeds[name].append(seconds / counts.sum() * 1e9)
    print("| Case | ns a pair | Over the slab's |\n| --- | --- | --- |")
    for name, each in speeds.items():
        speed = np.median(each)
        print(f"| {name} | {speed:.2f} | {speed / np.median(speeds['slab']):.2f} |")

    seconds, found = python("-c", MEMORY, str(options.most_points))
    print(f"\nThe most points take {float(found.stdout):.0f} bytes each, and {seconds:.0f} s.")
    python("-c", FIRST_PAIRS)
    print(f"First pairs in a second process: {python('-c', FIRST_PAIRS)[0]:.2f} s")
    print(f"covflow --help: {python('-m', 'covflow', '--help')[0]:.2f} s")


if __name__ == "__main__":
    main()
