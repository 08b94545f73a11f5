"""Time counts in 60 patches, and with an angular cut, beside the plain count, taking turns.

python benchmarks/patches_and_cut.py [--scale 0.5] [--cases PATTERN] [--rounds N]

Each time includes building the trees, and that of the patches finding each point's patch.
"""

import argparse
import re
import statistics

import numpy as np
from cases import S, cut_sky
from timing import parse, timed

from covflow import Bins, Catalog, count_pairs
from covflow.catalogs.survey.patches import Patches
from covflow.pairs.count import PairCounter
from covflow.pairs.patch_counts import count_patches, index_patches

PATCHES, THETA_MIN = 60, 0.05


def cases(scale):
    """The catalogues and the edges. The first has the bins of DESI."""
    wide = [cut_sky(seed, round(scale * 100_000)) for seed in (1, 2)]
    dense = [cut_sky(seed, round(scale * 500_000)) for seed in (3, 4)]
    plain = [Catalog(each.positions) for each in wide]
    return {
        "200 × 200 (s, mu), weighted": (wide, {"s": S, "mu": np.linspace(-1, 1, 201)}),
        "200 × 200 (s, mu), weighted, auto": (wide[:1], {"s": S, "mu": np.linspace(-1, 1, 201)}),
        "s, unweighted": (plain, {"s": S}),
        "(r_p, pi), unweighted": (plain, {"rp": np.geomspace(0.5, 80, 25), "pi": np.arange(81)}),
        "log (s, mu) to 30, weighted": (
            dense,
            {"s": np.geomspace(0.1, 30, 25), "mu": S[:101] / 100},
        ),
    }


def counters(catalogs, edges):
    patches = Patches.on_sky(catalogs[-1][: 500 * PATCHES], PATCHES, np.random.default_rng(0))

    def in_patches(catalogs):
        counter = PairCounter(Bins(**edges))
        sides = [index_patches(counter, each, patches.label(each), PATCHES) for each in catalogs]
        return count_patches(counter, *sides).total.counts

    return {
        "plain": lambda catalogs: count_pairs(*catalogs, bins=Bins(**edges)).values,
        "patches": in_patches,
        "cut": lambda catalogs: count_pairs(*catalogs, bins=Bins(**edges, theta_min=THETA_MIN)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of points")
    parser.add_argument("--cases", default="", help="a regular expression for the cases' names")
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, scale=0.01, rounds=1, cases="auto")
    print(f"| Case | Pairs | Plain (s) | {PATCHES} patches | theta_min = {THETA_MIN} |")
    print("| --- " * 5 + "|")
    for title, (catalogs, edges) in cases(options.scale).items():
        if not re.search(options.cases, title):
            continue
        ways, times, counts = counters(catalogs, edges), {}, {}
        for way in ways.values():
            way([each[:100] for each in catalogs])  # which compiles
        for name in list(ways) * options.rounds:
            seconds, counts[name] = timed(ways[name], catalogs)
            times.setdefault(name, []).append(seconds)
        np.testing.assert_allclose(counts["patches"], counts["plain"], rtol=1e-10)
        plain, *others = map(statistics.median, times.values())
        ratios = " | ".join(f"{each / plain:.2f}×" for each in others)
        print(f"| {title} | {counts['plain'].sum():.3g} | {plain:.2f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
