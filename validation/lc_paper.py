"""Table 3 of Keihänen et al. 2022 (A&A 666, A129), on mocks of the paper's own size.

Run it again to resume, or with a larger --mocks to add mocks to those already counted.
"""

import covflow
from validation.common import markdown_table, options, run_workflows
from validation.lc_measures import BATCH, Estimate, M, chi2_2, cost_ratio
from validation.lc_results import TABLE_3, WIDTHS

PAPERS_MOCKS = 5000


def main() -> None:
    chosen = options(__doc__, "runs/lc-paper", least_scale=3 * BATCH / 400)
    (run,) = run_workflows(["lc-paper"], chosen.output, chosen.mocks)
    rows = []
    for width, *paper, gain in zip(WIDTHS, *TABLE_3[M], strict=True):
        lc = Estimate.lc(covflow.correlation(run.counts, ells=(0, 2, 4), s=range(20, 201, width)))
        by_pairs, by_time = (covflow.efficiency(lc.cov, seconds=s) for s in (None, run.seconds))
        rows.append(
            [
                width,
                "{:.2f}, {:.2f} ({:.2f}, {:.2f})".format(*by_pairs["chi2_2"].values, *paper),
                f"{chi2_2(lc):.2f}",
                f"{by_pairs['gain'].item():.1f} ({gain})",
                f"{by_time['gain'].item():.1f}",
            ]
        )
    header = ["Δs", "χ₂², sample and LC (paper)", "LC, measured", "Gain (paper)", "In CPU time"]
    print(markdown_table(header, rows))
    seconds = run.seconds["load"] + run.seconds["dd"] + 2 * run.seconds["subset"]
    hours = PAPERS_MOCKS * seconds / 3600
    ratio = cost_ratio(run.seconds, run.seconds, loading=True)
    print("\nCPU seconds:", ", ".join(f"{stage} {each:.2f}" for stage, each in run.seconds.items()))
    print(f"{PAPERS_MOCKS:,} mocks: {hours:.1f} CPU hours, or {hours * ratio:.0f} with {M} subsets")


if __name__ == "__main__":
    main()
