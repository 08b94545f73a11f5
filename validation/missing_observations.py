"""Reproduce section 7 of Bianchi & Percival 2017 (MNRAS 472, 1106): Table 1 and Figs. 3 to 8.

Run it again to resume, or with a larger --mocks to add mocks to those already counted.
"""

import warnings
from pathlib import Path

import covflow
from covflow.cluster.connect import connect
from covflow.workflow.workflow import Workflow
from validation import fibre_figures
from validation.common import markdown_table, options, save_figure, scaled_workflow
from validation.fibre_cases import Case, Statistics, fractions

TITLES = {
    "os1": "OS1, PIP and angular weights",
    "os2": "OS2, PIP and angular weights",
    "os2sub": "OS2sub, PIP and angular weights",
    "osmulti": "OSmulti, PIP and angular weights",
    "nearest": "OSmulti, nearest-neighbour weights",
    "nearest-upweighted": "OSmulti, nearest-neighbour and angular weights",
    "own-bits": "OSmulti, PIP and angular weights, the observed runs among the bits",
}
TABLE_1 = {
    "os1": (0.56, 0.44, 0.75, 0.25, 0.75, 0.25),
    "os2": (0.84, 0.16, 0.75, 0.25, 0.49, 0.51),
    "os2sub": (0.63, 0.37, 0.75, 0.25, 0.75, 0.25),
    "osmulti": (0.66, 0.34, 0.75, 0.25, 0.75, 0.25),
}
FIGURE_8 = {
    "nearest neighbour": "nearest",
    "nearest neighbour, angular weights": "nearest-upweighted",
    "PIP, independent bits": "osmulti",
    "PIP, observed runs among the bits": "own-bits",
}


def count(workflows: dict[str, Workflow], folder: Path) -> dict[str, Statistics]:
    counts = {}
    # Only mean differences are wanted here, so it is no fault that the mocks are few.
    warnings.filterwarnings("ignore", r"\d+ mocks are under twice|There is no convergence curve")
    with connect(workflows["parent"].cluster) as client:
        for name, workflow in workflows.items():
            outcome = covflow.run(workflow.path, client, folder / f"fibres-{name}")
            if not outcome.is_complete:
                raise covflow.RunError(f"{name} is not complete; run it again.\n{outcome}")
            counts[name] = {
                each: covflow.open_counts(outcome.folder, statistic=each).load(scheduler="sync")
                for each in workflow.statistics
            }
    return counts


def recovery_row(case: Case) -> list[str]:
    tests = [case.multipoles().test(), case.multipoles(truncated=True).test()]
    if "plane" in case.counts:
        plane = case.plane()
        # The bins nearest the stripe on either side; one pass leaves nothing to test within it.
        rp, size = plane.parent["rp"].values, case.fibres.rp or 0
        inside = rp < size
        tests.append(plane.test(inside) if plane.error[inside].max() > 1e-12 else None)
        tests.append(plane.test(~inside & (rp < 3 * size)))
    cells = [f"{t[0]:,.0f} / {t[1]} (p = {t[2]:.2g})" if t else "no pairs" for t in tests]
    return [case.title, *cells, *[""] * (4 - len(cells))]


def results(parents: Workflow, cases: dict[str, Case], figures: dict[str, str]) -> str:
    rows, r_c = fractions(parents, [cases[name] for name in TABLE_1])
    table = [
        [cases[name].fibres.strategy]
        + [f"{ours:.2f} ({theirs:.2f})" for ours, theirs in zip(row, paper, strict=True)]
        for (name, paper), row in zip(TABLE_1.items(), rows, strict=True)
    ]
    fibres = cases["os1"].fibres
    header = ["Strategy", "Selected", "Discarded", "Collided", "Uncollided", "0 < p < 1", "p = 1"]
    statistics = ["ξ₀, ξ₂, ξ₄", "Truncated", "ξ(r_p, π), r_p < r_f", "ξ(r_p, π), r_f to 3 r_f"]
    parts = [
        "# Missing observations (Bianchi & Percival 2017)",
        f"{cases['os1'].parent_counts['plane'].sizes['mock']} lognormal mocks in redshift space "
        f"are each observed {fibres.observations} times with fibres of r_f = {fibres.rp:g} Mpc/h. "
        f"The weights come from {fibres.realisations} other runs, in DESI's convention.",
        "## Table 1",
        f"Fractions of the targets of the first mock, whose r_c is {r_c:.1f} Mpc/h, with the "
        "paper's in brackets. A target counts as p = 1 if every run observed it.",
        markdown_table(header, table),
        "The squares of OSmulti add up to a quarter of the area and overlap, so it selects "
        "slightly fewer targets than OS2sub; the paper has it select more.",
        "## Is the parent's ξ recovered?",
        "Each entry is χ² / bins of the mean difference between observations and their parents, "
        "with the chance of a larger one. The errors are those of that mean, from the scatter of "
        "each mock's observations, and include the noise of the bits. They leave out cosmic "
        "variance, which cancels.",
        markdown_table(["Scheme", *statistics], map(recovery_row, cases.values())),
        "## Figures",
        *(f"![{caption}]({name})" for name, caption in figures.items()),
    ]
    return "\n\n".join(parts) + "\n"


def main() -> None:
    chosen = options(__doc__, "runs/missing-observations", least_scale=0.25)
    workflows = {
        name: scaled_workflow(f"fibres-{name}", chosen.output, chosen.mocks)
        for name in ("parent", *TITLES)
    }
    counts = count(workflows, chosen.output)
    cases = {
        name: Case(TITLES[name], workflow.ensemble.fibres, counts[name], counts["parent"])
        for name, workflow in workflows.items()
        if workflow.ensemble.fibres
    }
    figures = {name: fibre_figures.recovery(cases[name]) for name in (*TABLE_1, "nearest")}
    schemes = {label: cases[name] for label, name in FIGURE_8.items()}
    figures["quadrupoles"] = fibre_figures.quadrupoles(schemes)
    captions = {}
    for number, (name, figure) in enumerate(figures.items(), start=3):
        save_figure(figure, chosen.output / f"fibres-{name}.png")
        captions[f"fibres-{name}.png"] = f"Fig. {number}: {figure.get_suptitle()}"
    path = chosen.output / "results.md"
    path.write_text(results(workflows["parent"], cases, captions), encoding="utf-8")
    print(f"The results are in {path}")


if __name__ == "__main__":
    main()
