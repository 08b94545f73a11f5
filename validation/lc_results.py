"""Our figures beside those of Keihänen et al. 2022, in Markdown."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

import covflow
from validation.common import markdown_table
from validation.lc_cases import Case
from validation.lc_measures import BATCH, M, bias, chi2_2, cost_ratio, same_mock_bias, scatter_ratio

WIDTHS = (1, 2, 5, 10, 20)
# The paper's Table 3, by M and for each width: χ₂² of the sample covariance and of LC, and gain.
TABLE_3 = {
    10: (
        (1.151, 1.124, 1.106, 1.102, 1.102),
        (1.852, 1.582, 1.400, 1.328, 1.283),
        (2.8, 3.1, 3.5, 3.7, 3.8),
    ),
    20: (
        (1.082, 1.076, 1.073, 1.076, 1.081),
        (1.871, 1.591, 1.404, 1.331, 1.284),
        (5.0, 5.9, 6.7, 7.0, 7.3),
    ),
    50: (
        (1.041, 1.048, 1.054, 1.061, 1.068),
        (1.883, 1.597, 1.407, 1.332, 1.285),
        (11.9, 14.1, 16.2, 17.2, 17.9),
    ),
    100: (
        (1.028, 1.038, 1.048, 1.056, 1.064),
        (1.887, 1.599, 1.408, 1.333, 1.286),
        (23.4, 27.9, 32.0, 34.1, 35.6),
    ),
}


def results(poisson: Case, clustered: Case, figures: Sequence[str]) -> str:
    cases = poisson, clustered
    parts = [
        "# Linear Construction, against Keihänen et al. 2022",
        f"LC has K = 2, M_a = 1 and M = {M}. A reference is the sample covariance of other mocks, "
        f"each counted with {M} subsets. Bins are 1 Mpc/h wide unless Δs is given. Errors are 1σ, "
        f"from disjoint batches of {BATCH} mocks, except in the whitening test.",
        *_runs(cases),
        *_bias(poisson, clustered),
        *_scatter(poisson),
        *_whitening(poisson, clustered),
        *_table_3(clustered),
        *_gain(poisson, clustered),
        "## Figures",
        *(f"![{name}]({name})" for name in figures),
    ]
    return "\n\n".join(parts) + "\n"


def _runs(cases: Sequence[Case]) -> list[str]:
    rows = [
        [
            f"{case.name}, {role}",
            f"{run.counts.sizes['mock']:,}",
            f"{case.points:,}",
            " × ".join(f"{side:g}" for side in case.box),
            f"{case.edges[0]:g} to {case.edges[-1]:g}",
            *(f"{1e3 * run.seconds[stage]:.2f}" for stage in ("load", "dd", "subset")),
        ]
        for case in cases
        for role, run in (("LC", case.lc_run), ("reference", case.reference_run))
    ]
    rows.append(["paper, each", "5,000", "155,250", "300 × 1500 × 1500", "20 to 200", "", "", ""])
    header = ["Run", "Mocks", "Points", "Slab", "s", "Mock [ms]", "DD [ms]", "Subset [ms]"]
    return [
        "## Runs",
        "Lengths are in Mpc/h. Times are CPU time from the ledgers, and include storing the "
        "counts. They leave out the workers' start, the scheduler and the reduction.",
        markdown_table(header, rows),
    ]


def _bias(poisson: Case, clustered: Case) -> list[str]:
    (lc, reference), theory = poisson.estimates(), poisson.shot_noise()
    measured = {
        "Poisson: LC against Eq. 52": bias(lc, theory),
        "Poisson: reference against Eq. 52": bias(reference, theory),
        "Poisson: LC against the reference": bias(lc, reference),
    }
    lc, reference = clustered.estimates()
    measured["Clustered: LC against the reference"] = bias(lc, reference)
    for ell in clustered.ells:
        measured[f"The same, ℓ = {ell}"] = bias(lc.select(ell=ell), reference.select(ell=ell))
    rows = [
        [name, f"{each:+.2%}", f"{each.value / each.error:+.1f}"] for name, each in measured.items()
    ]

    paired = []
    for case in (poisson, clustered):
        lc, reference = case.estimates()
        expected = covflow.diagnose(lc.xi, lc.cov)["lc_bias"].values
        found = same_mock_bias(case.reference_pairs, reference)
        paired.append(
            [case.name, f"{found:+.2%}", f"{expected.mean():+.2%}", f"{expected.min():+.2%}"]
        )
    return [
        "## Bias",
        "The mean over bins of the relative difference of the variances. The paper finds no bias, "
        "and gives no figure. Eq. 52 is multiplied by 1 − G_p, with G_p in closed form.",
        markdown_table(["Comparison", "Bias", "In σ"], rows),
        f"A sharper test averages LC over the {M // 2} disjoint pairs of the reference's own "
        "subsets, so that the noise of the galaxies cancels. `diagnose` predicts a small bias from "
        f"the finite number of RR pairs. These errors are from {BATCH} batches.",
        markdown_table(["Mocks", "Bias", "Predicted", "Predicted, worst bin"], paired),
    ]


def _scatter(poisson: Case) -> list[str]:
    lc, reference = poisson.estimates()
    predicted = math.hypot(1 + 3 / 2, 3 * (1 / 2 - 1 / M)) / (1 + 3 / M)
    batches = f"{len(lc.batches)} of LC, {len(reference.batches)} of the reference"
    return [
        "## Scatter of Poisson variances",
        "The standard deviation of an LC variance over that of a sample variance.",
        markdown_table(
            ["Measured", "Batches", "COVCOV for B = 3 A", "Paper"],
            [[f"{scatter_ratio(lc, reference):.2f}", batches, f"{predicted:.2f}", 2.7]],
        ),
    ]


def _whitening(poisson: Case, clustered: Case) -> list[str]:
    lc, reference = clustered.estimates()
    rows = []
    for name, ours, theirs, paper in (
        ("Clustered, ℓ = 0", lc.select(ell=0), reference.select(ell=0), "0.95"),
        ("Clustered, ℓ = 0, 2, 4", lc, reference, ""),
        ("The same, Δs = 10", *clustered.estimates(10), ""),
        ("Poisson", *poisson.estimates(), ""),
    ):
        test = covflow.whitening_test(ours.cov, theirs.cov)
        mocks = [ours.xi.sizes["mock"]]
        error = covflow.convergence(
            ours.cov, ours.xi, reference=theirs.cov, n_mocks=mocks, repeats=1
        )
        rows.append(
            [
                name,
                test.sizes["bin"],
                f"{test['chi2'].item():.2f} ± {test['chi2_error'].item():.2f}",
                f"{test['p_value'].item():.2f}",
                paper,
                f"{(error['measured'] / (error['predicted'] + error['floor'])).item():.2f}",
                f"{np.mean(stats.kurtosis(ours.xi['xi'].values)):.2f}",
            ]
        )
    header = ["Statistic", "Bins", "χ²", "p", "Paper's χ²", "χ_N² over predicted", "Kurtosis"]
    return [
        "## Whitening",
        "LC against the reference. χ² (Eq. 60) is of the variances, and χ_N² (Eq. 55) of all the "
        "elements; both should be near 1. COVCOV assumes that the excess kurtosis of ξ, here a "
        "mean over bins, is 0; otherwise it falls short by a factor of about "
        "1 + kurtosis / 2.",
        markdown_table(header, rows),
    ]


def _table_3(clustered: Case) -> list[str]:
    rows = []
    for m, paper in TABLE_3.items():
        for width, sample, lc, gain in zip(WIDTHS, *paper, strict=True):
            ours = covflow.efficiency(clustered.estimates(width)[0].cov, m=m)
            rows.append(
                [
                    m,
                    width,
                    *(
                        f"{ours[name].sel(estimate=estimate).item():{spec}}"
                        for name, spec in (("cost", ".0f"), ("chi2_2", ".3f"), ("ifom", ".1f"))
                        for estimate in ("sample", "lc")
                    ),
                    f"{ours['gain'].item():.1f}",
                    f"{sample:.3f}, {lc:.3f}",
                    gain,
                ]
            )
    header = [f"{name}, {of}" for name in ("Cost", "χ₂²", "iFoM") for of in ("sample", "LC")]
    return [
        "## Table 3: predicted accuracy and cost",
        "Clustered mocks, ℓ = 0, 2 and 4. The gain depends on the share of shot noise in the "
        "variance, which is higher in these mocks than in the paper's. The paper divides by the "
        f"variances of its M = {M} reference in every row, and `efficiency` by those of the row's "
        f"M, so χ₂² compares directly only at M = {M}; the choice all but cancels in the gain.",
        markdown_table(["M", "Δs", *header, "Gain", "Paper's χ₂²", "Paper's gain"], rows),
    ]


def _gain(poisson: Case, clustered: Case) -> list[str]:
    ideal = (1 + 3 * M) / 7
    costs = [
        [case.name, ledgers, f"{ideal:.1f}"]
        + [
            f"{ratio:.1f} ({ratio / ideal:.0%})"
            for ratio in _cost_ratios(sample.seconds, lc.seconds)
        ]
        for case in (poisson, clustered)
        for ledgers, sample, lc in (
            ("the LC run", case.lc_run, case.lc_run),
            ("the reference", case.reference_run, case.reference_run),
            ("each run, for its own method", case.reference_run, case.lc_run),
        )
    ]
    rows = []
    chosen = [(clustered, *each) for each in zip(WIDTHS, TABLE_3[M][2], strict=True)]
    for case, width, paper in [*chosen, (poisson, 1, "")]:
        lc, sample = (chi2_2(each) for each in case.estimates(width))
        predicted = covflow.efficiency(case.estimates(width)[0].cov)["gain"].item()
        ratios = _cost_ratios(case.lc_run.seconds, case.lc_run.seconds)
        gains = [sample.over(lc).times(ratio) for ratio in ratios]
        rows.append(
            [case.name, width, f"{sample:.2f}", f"{lc:.2f}", f"{predicted:.1f}"]
            + [f"{gain:.1f} ({gain.value / predicted:.0%})" for gain in gains]
            + [paper]
        )
    measured = ["Without the mock", "With the mock"]
    header = ["Mocks", "Δs", "χ₂², sample", "χ₂², LC", "Predicted gain"]
    return [
        "## Measured gain in CPU time",
        f"The CPU time of a mock with {M} subsets over that with 2, without and with making and "
        "indexing the mock. In brackets is the share of the prediction. A subset is the same work "
        "in both runs, so either ledger gives the ratio; one taken across the two also holds any "
        "change in the machine's speed between them.",
        markdown_table(["Mocks", "Times of", "Predicted", *measured], costs),
        "The gain at equal accuracy is that ratio, for the times of the LC run, multiplied by the "
        "ratio of χ₂², here measured between batches. Its error leaves out that of the timing. The "
        "prediction is from COVCOV and the number of pairs. The paper measured about half of the "
        "gain that it predicted.",
        markdown_table([*header, *measured, "Paper, predicted"], rows),
    ]


def _cost_ratios(sample: Mapping[str, float], lc: Mapping[str, float]) -> list[float]:
    return [cost_ratio(sample, lc, loading=loading) for loading in (False, True)]
