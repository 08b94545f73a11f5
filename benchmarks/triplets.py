"""Time `pair_and_triplet_fractions` beside an RR count of the same points, on one thread.

python benchmarks/triplets.py [--points N] [--rounds N]
"""

import argparse
import functools
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from cases import SLAB_POINTS, S, uniform
from timing import median_seconds, parse

import covflow
from covflow import Bins

BINS = {
    "200 in s": Bins(s=S),
    "20 in s": Bins(s=S[::10]),
    "20 × 10 in (s, mu)": Bins(s=S[::10], mu=np.linspace(0, 1, 11), los="z"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=SLAB_POINTS)
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, points=2000, rounds=1)
    points = uniform(1, options.points)
    print("| Bins | RR | Triplets | Ratio |\n| --- | --- | --- | --- |")
    for title, bins in BINS.items():
        counters = covflow.count_pairs, covflow.pair_and_triplet_fractions
        for counter in counters:
            counter(points[:1000], bins=bins)  # which compiles the kernel
        functions = [functools.partial(counter, points, bins=bins) for counter in counters]
        pairs, triplets = median_seconds(functions, options.rounds)
        print(
            f"| {title} | {pairs:.2f} s | {triplets:.2f} s | {triplets / pairs:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
