"""Time `pair_and_triplet_fractions` beside an RR count of the same points, on one thread.

python benchmarks/triplets.py [--points N] [--rounds N]
"""

import argparse
import functools
import statistics
import time

import numpy as np
from cases import SLAB_POINTS, S, uniform

import covflow
from covflow import Bins

BINS = {
    "200 in s": Bins(s=S),
    "20 in s": Bins(s=S[::10]),
    "20 × 10 in (s, mu)": Bins(s=S[::10], mu=np.linspace(0, 1, 11), los="z"),
}


def cpu_seconds(function, points, rounds):
    function(points[:1000])  # which compiles the kernel
    times = []
    for _ in range(rounds):
        start = time.process_time()
        function(points)
        times.append(time.process_time() - start)
    return statistics.median(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=SLAB_POINTS)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    points = uniform(1, options.points)
    print("| Bins | RR | Triplets | Ratio |\n| --- | --- | --- | --- |")
    for title, bins in BINS.items():
        pairs, triplets = (
            cpu_seconds(functools.partial(function, bins=bins), points, options.rounds)
            for function in (covflow.count_pairs, covflow.pair_and_triplet_fractions)
        )
        print(
            f"| {title} | {pairs:.2f} s | {triplets:.2f} s | {triplets / pairs:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
