"""Time DD with bitwise weights beside a weighted count, and the selection, on one thread.

python benchmarks/fibres.py [--scale 0.01] [--rounds 3]
"""

import argparse
from functools import partial

import numpy as np
from cases import MU, SLAB_POINTS, S, slab, uniform
from timing import median_seconds, parse, timed

from covflow import Bins, Catalog, count_pairs
from covflow.catalogs.fibres import assign_fibres

TARGETS, SELECTIONS, TARGETS_PER_FIBRE_SQUARE = 430_000, 992, 0.43


def time_counts(scale, rounds):
    print("| DD in | Pairs | Weighted | With 128 bits | Ratio |\n" + "| --- " * 5 + "|")
    for name, bins in {
        "s": Bins(s=S),
        "(s, mu) axis": Bins(s=S, mu=MU, los="z"),
        "(s, mu) midpoint": Bins(s=S, mu=MU),
    }.items():
        weighted = slab(bins, True, size=round(scale * SLAB_POINTS)).first
        # Each bit is set with probability 3/4, so that every pair shares some.
        words = np.random.default_rng(0).integers(2**64, size=(2, len(weighted), 2), dtype="u8")
        catalogs = weighted, Catalog(weighted.positions, weighted.weights, words[0] | words[1])
        pairs = count_pairs(Catalog(weighted.positions), bins=bins).sum().item()
        counts = [partial(count_pairs, catalog, bins=bins) for catalog in catalogs]
        median_seconds(counts, 1)  # which compiles the kernels
        plain, bitwise = median_seconds(counts, rounds)
        print(f"| {name} | {pairs:.3g} | {plain:.2f} s | {bitwise:.2f} s | {bitwise / plain:.2f} |")


def time_selections(scale):
    size = round(scale * TARGETS)
    side = (size / TARGETS_PER_FIBRE_SQUARE) ** 0.5
    parent, view = uniform(4, size, side), {"rp": 1, "los": "z", "period": side}
    assign_fibres(parent[:1000], strategy="OS2", realisations=1, **view)
    print(f"\n| Strategy | {SELECTIONS} selections of {size:,} | Observed |\n" + "| --- " * 3 + "|")
    for strategy in ("OS1", "OS2", "OS2sub", "OSmulti"):
        keys = {"strategy": strategy, "realisations": SELECTIONS, **view}
        seconds, (seen,) = timed(assign_fibres, parent, **keys)
        print(f"| {strategy} | {seconds:.1f} s | {len(seen) / size:.3f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of points")
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, scale=0.003, rounds=1)
    time_counts(options.scale, options.rounds)
    time_selections(options.scale)


if __name__ == "__main__":
    main()
