"""Reproduce section 5 of Keihänen et al. 2022 (A&A 666, A129): Figs. 4 to 11 and Table 3.

Run it again to resume, or with a larger --mocks to add mocks to those already counted.
"""

from validation import lc_figures
from validation.common import options, run_workflows, save_figure
from validation.lc_cases import Case
from validation.lc_measures import BATCH, FEWEST_BATCHES
from validation.lc_results import results

NAMES = ("lc-poisson", "lc-poisson-reference", "lc-clustered", "lc-clustered-reference")
REFERENCE_MOCKS = 1000


def main() -> None:
    least_scale = FEWEST_BATCHES * BATCH / REFERENCE_MOCKS
    chosen = options(__doc__, "runs/linear-construction", least_scale=least_scale)
    runs = run_workflows(NAMES, chosen.output, chosen.mocks)
    poisson = Case("Poisson", runs[0], runs[1])
    clustered = Case("Clustered", runs[2], runs[3], ells=(0, 2, 4))
    figures = {
        "lc-poisson.png": lc_figures.poisson(poisson),
        "lc-convergence.png": lc_figures.convergence(clustered),
        "lc-variances.png": lc_figures.variances(clustered),
        "lc-multipoles.png": lc_figures.multipoles(clustered),
        "lc-matrices.png": lc_figures.matrices(clustered),
    }
    for name, figure in figures.items():
        save_figure(figure, chosen.output / name)
    path = chosen.output / "results.md"
    path.write_text(results(poisson, clustered, list(figures)), encoding="utf-8")
    print(f"The results are in {path}")


if __name__ == "__main__":
    main()
