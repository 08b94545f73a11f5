"""The whitening test of Keihänen et al. 2022 on many independent pairs of Poisson ensembles.

One test of 100 bins scatters by 0.14 however many mocks it has, so the mocks are dealt into parts.
"""

import numpy as np
from scipy import stats

import covflow
from validation.common import mean_of, options, run_workflows
from validation.lc_measures import Estimate

PARTS, OTHER_SEEDS = 20, 1000


def main() -> None:
    chosen = options(__doc__, "runs/lc-whitening", least_scale=0.5)
    names = "lc-poisson", "lc-poisson-reference"
    runs = run_workflows(names, chosen.output, 2 * chosen.mocks, seed_offset=OTHER_SEEDS)
    lc, reference = (covflow.correlation(run.counts) for run in runs)

    def whitened(mocks: slice) -> tuple[float, float]:
        ours, theirs = Estimate.lc(lc.isel(mock=mocks)), Estimate.sample(reference.isel(mock=mocks))
        test = covflow.whitening_test(ours.cov, theirs.cov)
        return test["chi2"].item(), test["p_value"].item()

    print(f"{lc.sizes['mock']:,} mocks against {reference.sizes['mock']:,}")
    print("All: χ² = {:.2f}, p = {:.2f}".format(*whitened(slice(None))))
    chi2, p_values = np.transpose([whitened(slice(n, None, PARTS)) for n in range(PARTS)])
    uniform = stats.kstest(p_values, "uniform").pvalue
    print(f"{PARTS} parts: χ² = {mean_of(chi2):.2f}, and their p are uniform at p = {uniform:.2f}")


if __name__ == "__main__":
    main()
