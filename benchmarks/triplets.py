"""Time `pair_and_triplet_fractions` beside an RR count of the same points, on one thread.

python benchmarks/triplets.py [--points N] [--rounds N]
"""

import argparse
import functools
import os
import statistics

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from cases import SLAB_POINTS, S, uniform
from peers import timed

import covflow
from covflow import Bins

BINS = {
    "200 in s": Bins(s=S),
    "20 in s": Bins(s=S[::10]),
    "20 × 10 in (s, mu)": Bins(s=S[::10], mu=np.linspace(0, 1, 11), los="z"),
}


def median_seconds(functions, points, rounds):
    """The functions take turns, so that a change in the machine's speed falls on both."""
    for function in functions:
        function(points[:1000])  # which compiles the kernel
    times = [[timed(function, points)[0] for function in functions] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=SLAB_POINTS)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    points = uniform(1, options.points)
    print("| Bins | RR | Triplets | Ratio |\n| --- | --- | --- | --- |")
    for title, bins in BINS.items():
        counters = covflow.count_pairs, covflow.pair_and_triplet_fractions
        functions = [functools.partial(counter, bins=bins) for counter in counters]
        pairs, triplets = median_seconds(functions, points, options.rounds)
        print(
            f"| {title} | {pairs:.2f} s | {triplets:.2f} s | {triplets / pairs:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
