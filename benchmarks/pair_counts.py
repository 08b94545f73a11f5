"""Time `count_pairs` beside Corrfunc, TreeCorr and FCFC on one thread, and compare the counts.

python benchmarks/pair_counts.py [--fcfc FOLDER] [--peers NAME ...] [--cases PATTERN] [--quick]

On a processor with AVX-512, build FCFC with -march=haswell and limit covflow to AVX2 with
NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+popcnt,+bmi,+bmi2
"""

import argparse
import functools
import re

import numpy as np
import peers
from cases import cases
from timing import parse, timed

LONG_SECONDS = 15  # a run that takes longer is not repeated


def agreement(ours, theirs):
    # FCFC prints ten digits, and weighted sums differ in their rounding.
    differing = ~np.isclose(ours, theirs, rtol=2e-9, atol=1e-6)
    return f" ({differing.sum()} bins differ by up to {np.abs(ours - theirs).max():.3g})" * bool(
        differing.any()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fcfc", help="a build of FCFC with SIMD, in double precision")
    parser.add_argument("--peers", nargs="*", default=["Corrfunc", "TreeCorr"])
    parser.add_argument("--cases", default="", help="a regular expression for the cases' names")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--area", type=float, default=1, help="the share of each case to count")
    options = parse(parser, area=0.01, rounds=1, peers=[], cases="cut sky")
    counters = {"covflow": lambda case: timed(case.count)}
    if options.fcfc:
        counters["FCFC"] = functools.partial(peers.fcfc, build=options.fcfc)
    counters |= {name: getattr(peers, name.lower()) for name in options.peers}

    print("| Case | Pairs | covflow, ns a pair | " + " | ".join(counters) + " |")
    print("| --- " * (3 + len(counters)) + "|")
    for title, case in cases(options.area).items():
        if not re.search(options.cases, title):
            continue
        ours = case.count()  # which also compiles the kernel
        times, remarks = {name: [] for name in counters}, {}
        for _ in range(options.rounds):
            for name, counter in counters.items():
                if max(times[name], default=0) < LONG_SECONDS and (result := counter(case)):
                    times[name].append(result[0])
                    remarks[name] = agreement(ours, result[1])
        # A busy host only ever adds time.
        seconds = {name: min(each) for name, each in times.items() if each}
        own = seconds["covflow"]
        cells = [f"{own:.2f} s"] + [
            f"{seconds[name]:.2f} s, {seconds[name] / own:.1f}×{remarks[name]}"
            if times[name]
            else ""
            for name in list(counters)[1:]
        ]
        row = [title, f"{ours.sum():.3g}", f"{own / ours.sum() * 1e9:.2f}", *cells]
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
