"""The counterparts of Figs. 2, 3, 4 and 6 of Keihänen et al. 2019."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covflow.report.style import AXIS_LABELS, COLOURS, GREY, log_axis, positive
from validation.split_designs import Design, Study

THICKNESS = 100
BAO_RANGE = (48, 72)  # the paper's 80 to 120, as a share of the shell's thickness
_COLOURS = {"standard": COLOURS[6], "diluted": COLOURS[1], "split": COLOURS[0]}
_DASHES = ("-", "--", ":")


def _terms(ax: Axes, study: Study) -> None:
    budget = study.budget(study.standard.design)
    for name, colour in zip(("p", "p_c", "p_r", "q", "q_r", "t", "t_r"), COLOURS, strict=True):
        ax.plot(study.s, positive(np.diag(budget[name].values)), color=colour, label=name)
    ax.axvline(THICKNESS, color=GREY, linewidth=0.7)
    ax.set(xlabel=AXIS_LABELS["s"], yscale="log", title="Fig. 2: the terms, standard M_r = 50")
    ax.legend(frameon=False, ncols=4)


def _differences(ax: Axes, study: Study) -> None:
    standard, s = study.standard, study.s
    shown = [t for t in study.trials[1:] if t.design.kind == "diluted" or t.design.subsets == 50]
    for trial, colour in zip([study.trials[1], *shown], COLOURS[::-1], strict=False):
        measured = trial.variance - standard.variance
        predicted = study.predicted(trial.design) - study.predicted(standard.design)
        ax.plot(s, s**2 * measured, color=colour, linewidth=1, label=trial.design.label)
        ax.plot(s, s**2 * predicted, "--", color=colour, linewidth=1)
    top = (s**2 * study.predicted(shown[-2].design))[s > 20].max()
    ax.set(
        xlabel=AXIS_LABELS["s"], ylabel="s² × difference of variances", ylim=(-top / 4, 1.6 * top)
    )
    ax.set_title("Fig. 3: variance over standard; dashed: theory")
    ax.legend(frameon=False)


def _scatter(ax: Axes, study: Study) -> None:
    for number, trial in enumerate(study.trials):
        design = trial.design
        rise = 100 * (np.sqrt(1 + study.predicted(design) / positive(study.limit)) - 1)
        ax.plot(study.s, rise, _DASHES[number % 3], color=_COLOURS[design.kind], label=design.label)
    log_axis(ax, "y")
    ax.set(xlabel=AXIS_LABELS["s"], ylabel="scatter over that of infinite randoms [%]")
    ax.set(title="Fig. 4: predicted rise in scatter", ylim=(None, 2000))
    ax.legend(frameon=False, ncols=3, fontsize=8)


def _variance_against_cost(ax: Axes, study: Study) -> None:
    bins, standard = study.within(*BAO_RANGE), study.standard
    limit = study.limit[bins].mean()
    per_cost = standard.seconds / study.budget(standard.design)["cost"].item()
    families = {
        "standard": [Design(m=m) for m in np.geomspace(5, 50, 20)],
        "diluted": [Design(dilution=d) for d in np.geomspace(0.1, 1, 20)],
        "split": [Design(subsets=int(k)) for k in np.geomspace(1, 1000, 20)],
    }
    for kind, designs in families.items():
        seconds = [per_cost * study.budget(design)["cost"].item() for design in designs]
        variances = [study.predicted(design)[bins].mean() for design in designs]
        ax.plot(seconds, 1 + np.array(variances) / limit, color=_COLOURS[kind], label=kind)
    for trial in (trial for trial in study.trials if trial.design.m > 1):
        part, colour = trial.mean_variance(bins).times(1 / limit), _COLOURS[trial.design.kind]
        ax.errorbar(trial.seconds, 1 + part.value, part.error, fmt="o", color=colour, markersize=4)
    log_axis(ax, "x")
    ax.set(xlabel="CPU seconds", ylabel="variance over that of infinite randoms")
    ax.set_title(f"Fig. 6: s = {BAO_RANGE[0]} to {BAO_RANGE[1]}; lines: theory")
    ax.legend(frameon=False)


def figure(study: Study) -> Figure:
    drawn = Figure((12, 8), layout="constrained")
    panels = (_terms, _differences, _scatter, _variance_against_cost)
    for panel, ax in zip(panels, drawn.subplots(2, 2).ravel(), strict=True):
        panel(ax, study)
    return drawn
