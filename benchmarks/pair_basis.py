"""Time per-pair cubic splines against a binned count of the same pairs, on one thread.

python benchmarks/pair_basis.py [--points N] [--rounds N]

suave, the package of Storey-Fisher & Hogg, is timed too if it is installed in Corrfunc's place.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import median_seconds, parse, timed

import covflow

BOX, LOW, HIGH, SIZE = 750.0, 36.0, 156.0, 15
EDGES = np.linspace(LOW, HIGH, SIZE + 1)


def splines(s, first, second):
    return covflow.cubic_splines(s, LOW, HIGH, SIZE)


def suave(points, weighted, folder):
    """The same sums by suave, as a function to time, or None without it."""
    try:
        from Corrfunc.bases import spline_bases
        from Corrfunc.theory import DDsmu
    except ImportError:
        return None
    table = str(Path(folder, "splines.dat"))
    spline_bases(LOW, HIGH, table, SIZE, order=3)
    options = {"weights1": points.weights, "weight_type": "pair_product"} if weighted else {}
    options |= {"boxsize": BOX, "proj_type": "generalr", "ncomponents": SIZE, "projfn": table}
    return partial(DDsmu, 1, 1, EDGES, 1.0, 1, *points.positions.T.copy(), **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=round(2e-4 * BOX**3))
    parser.add_argument("--rounds", type=int, default=5)
    options = parse(parser, points=2000, rounds=1)
    rng = np.random.default_rng(1)
    positions, weights = rng.random((options.points, 3)) * BOX, rng.uniform(0.5, 2, options.points)
    bins, basis = covflow.Bins(s=EDGES), covflow.PairBasis(splines, size=SIZE, s=(LOW, HIGH))
    pairs = covflow.count_pairs(covflow.Catalog(positions), bins=bins, period=BOX).sum().item()

    print(f"{options.points:,} points, {pairs:.3g} pairs; ns a pair, median of {options.rounds}\n")
    print("| Case | Binned | Splines | Splines / binned | suave |\n" + "| --- " * 5 + "|")
    for weighted in (False, True):
        points = covflow.Catalog(positions, weights if weighted else None)
        binned = partial(covflow.count_pairs, points, bins=bins, period=BOX)
        per_pair = partial(covflow.project_pairs, points, basis=basis, period=BOX)
        # This compiles the kernels too. The splines add up to 1, so the totals must agree.
        np.testing.assert_allclose(per_pair()["sums"].sum(), binned().sum(), rtol=1e-9)
        seconds = median_seconds([binned, per_pair], options.rounds)
        plain, ours = (each * 1e9 / pairs for each in seconds)
        with tempfile.TemporaryDirectory() as folder:
            peer = suave(points, weighted, folder)
            theirs = f"{timed(peer)[0] * 1e9 / pairs:.1f}" if peer else "absent"
        name = "weighted" if weighted else "unweighted"
        print(f"| {name} | {plain:.2f} | {ours:.2f} | {ours / plain:.1f} | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
