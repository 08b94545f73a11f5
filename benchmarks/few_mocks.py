"""CPU seconds of the fitted covariance, the held-out test and the likelihood, for Gaussian ξ.

    python -m benchmarks.few_mocks

The last row is to be set beside the whole reduction that reduce_scaling.py times.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import covflow
from benchmarks.timing import parse
from covflow.reduce.inference.held_out import held_out_of
from validation.gaussian_draws import Truth

# Mocks, subsets and the width of the bins of ℓ = 0, 2 and 4 from 20 to 200 Mpc/h.
CASES = ((25, 0, 4), (1000, 2, 4), (5000, 2, 1))
QUICK_CASES = ((200, 2, 30),)


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__.splitlines()[0]))
    rng = np.random.default_rng(0)
    print("| Mocks | Bins | Fit | Held out: fitted | sample | LC | Likelihood (ms) |")
    print("| --- | --- | --- | --- | --- | --- | --- |", flush=True)
    for mocks, subsets, width in QUICK_CASES if options.quick else CASES:
        truth = Truth.of_multipoles(np.arange(20.0, 201, width), (0, 2, 4))
        xi, derivatives = truth.draw(rng, mocks, subsets), truth.derivatives
        fitted = covflow.fitted_covariance(xi)
        columns = [f"{seconds(partial(covflow.fitted_covariance, xi)):.2f}"]
        # At M = 3 so few mocks give LC an inverse; the time does not depend on M.
        own = [covflow.sample_covariance(xi), covflow.lc_covariance(xi, m=3)] if subsets else []
        for cov in (fitted, *own):
            columns.append(f"{seconds(partial(held_out_of, cov, xi, derivatives)):.2f}")
        columns += [""] * (2 - len(own))
        likelihood = partial(covflow.log_likelihood, fitted, *xi["xi"].values[:2])
        columns.append(f"{1e3 * seconds(likelihood, 2000):.3f}")
        print(f"| {mocks:,} | {xi.sizes['bin']} | {' | '.join(columns)} |", flush=True)


if __name__ == "__main__":
    main()
