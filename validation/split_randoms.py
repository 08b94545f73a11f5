"""Reproduce section 4 of Keihänen et al. 2019 (A&A 631, A73): Table 1 and Figs. 2 to 4 and 6.

Run it again to resume. --mocks scales both the mocks and the random catalogues of each design.
"""

import warnings

import numpy as np

import covflow
from covflow.cluster.connect import connect
from validation.common import Measured, markdown_table, options, run_workflows, save_figure
from validation.split_designs import DESIGNS, Study, Trial, run_trial, time_dense
from validation.split_figures import BAO_RANGE, figure

RANGES = ((0, 4), (6, 16), BAO_RANGE, (90, 120))
PAPER_RANGES = ((0, 2), (5, 15), (80, 120), (150, 200))
TRIPLET_POINTS = 60_000
FIGURE = "split-randoms.png"


def _relative(study: Study, trial: Trial, span: tuple[int, int]) -> Measured:
    """The whole variance over that of standard randoms. The galaxies' part is common to both."""
    bins = study.within(*span)
    own, standard = trial.mean_variance(bins), study.standard.mean_variance(bins)
    limit = study.limit[bins].mean()
    if trial is study.standard:
        return Measured(1, 0)
    return Measured(limit + own.value, own.error).over(
        Measured(limit + standard.value, standard.error)
    )


def _cost_and_variance(study: Study) -> str:
    header = ["Randoms", "Repeats", "CPU s", "Times cheaper (paper)"]
    header += [
        f"{a}–{b} (paper: {c}–{d})" for (a, b), (c, d) in zip(RANGES, PAPER_RANGES, strict=True)
    ]
    rows, paper = [], study.standard.design.paper
    for trial in study.trials:
        ratios = np.array(trial.design.paper) / paper
        cheaper = f"{study.standard.seconds / trial.seconds:.1f} ({1 / ratios[0]:.1f})"
        variances = [
            f"{_relative(study, trial, span):.3f} ({ratio:.3f})"
            for span, ratio in zip(RANGES, ratios[1:], strict=True)
        ]
        rows.append(
            [trial.design.label, len(trial.xi), f"{trial.seconds:.3g}", cheaper, *variances]
        )
    return markdown_table(header, rows)


def _against_theory(study: Study) -> str:
    rows = []
    for trial in study.trials:
        predicted = study.predicted(trial.design)
        masks = (study.within(*span) for span in RANGES)
        ratios = (trial.mean_variance(bins).times(1 / predicted[bins].mean()) for bins in masks)
        rows.append([trial.design.label, *(f"{ratio:.2f}" for ratio in ratios)])
    return markdown_table(["Randoms", *(f"{low}–{high}" for low, high in RANGES)], rows)


def results(study: Study, dense: list[Trial]) -> str:
    split, diluted, last = study.trials[-1], study.trials[5], RANGES[-1]
    return f"""# Split and diluted randoms

Lognormal mocks in a shell 100 Mpc/h thick, in bins of 2 Mpc/h. The variance with infinitely many
randoms is LC's A from {study.n_mocks:,} mocks. What the randoms add to it, and the CPU time, are
measured on one mock of {study.standard.n_data:,.0f} points with fresh randoms in each repeat, so
the costly designs have few repeats. The paper measures whole variances on 300 mocks of 450,000.

Timed once on a mock of {dense[0].n_data:,.0f} points, split randoms at M = 50 are
**{dense[0].seconds / dense[1].seconds:.1f} times cheaper** than standard ones
({dense[1].seconds:.1f} against {dense[0].seconds:.1f} CPU seconds; the paper has 13.3, and the
pairs give 17.2). The saving grows with the catalogue, since small ones cost more for each pair.

At {last[0]} to {last[1]} Mpc/h split randoms have {_relative(study, split, last):.3f} times the
variance of standard ones, and diluted ones of the same number of pairs
{_relative(study, diluted, last):.3f} times.

## Table 1: cost, and mean variance over that of standard M_r = 50

Ranges are in Mpc/h, and the paper's figures in brackets. A range is nan if RR is empty in it.

{_cost_and_variance(study)}

## The variance from the randoms, measured over predicted

The prediction is `randoms_budget`, with the paper's ξ₁₂ = ξ(max(r₁, r₂)).

{_against_theory(study)}

![Figs. 2, 3, 4 and 6]({FIGURE})
"""


def main() -> None:
    chosen = options(__doc__, "runs/split-randoms", least_scale=0.05)
    # The first bins have too few RR pairs for LC, and are not what is compared.
    with warnings.catch_warnings(action="ignore", category=covflow.CovflowWarning):
        (mocks,) = run_workflows(["split-mocks"], chosen.output, chosen.mocks)
        lc = covflow.lc_covariance(covflow.correlation(mocks.counts), m=np.inf)
    workflow = mocks.workflow
    with connect(workflow.cluster) as client:
        trials = [run_trial(design, client, chosen.output, chosen.mocks) for design in DESIGNS]
        standard_and_split = DESIGNS[0], DESIGNS[-1]
        dense = [
            time_dense(each, client, chosen.output, chosen.mocks) for each in standard_and_split
        ]
    assert workflow.ensemble.geometry
    points = workflow.ensemble.geometry.draw(
        TRIPLET_POINTS, np.random.default_rng(workflow.ensemble.seed)
    )
    (statistic,) = workflow.statistics.values()
    fractions = covflow.pair_and_triplet_fractions(points, bins=statistic.bins)
    study = Study(trials, fractions, np.diag(lc["cov"].values), lc.attrs["n_mocks"])
    save_figure(figure(study), chosen.output / FIGURE)
    path = chosen.output / "results.md"
    path.write_text(results(study, dense), encoding="utf-8")
    print(f"The results are in {path}")


if __name__ == "__main__":
    main()
