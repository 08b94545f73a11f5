"""Judge each method, and the verdict, by the errors of real parameters on halo-model mocks.

Sets of a few mocks each make a covariance, and all the other mocks judge it. Run it again to
resume. The Dark Sky and BOSS mocks are used if COVFLOW_REFERENCE names the reference data.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

import covflow
from covflow.reduce.covariance.methods import METHODS
from covflow.reduce.inference.bao_derivatives import bao_derivatives
from covflow.reduce.inference.precision import likelihood_form
from validation import halo_cases
from validation.common import markdown_table, options
from validation.few_mocks import BOSS, boss_mocks, own_estimate
from validation.gaussian_draws import M, best_fit, verdict
from validation.halo_cases import CUT, MOCKS, Case, case_of

SETS = 10
DARK_SKY = "darksky/xi_gg_darksky_obs.npy"


class Trial(NamedTuple):
    quoted_over_true: np.ndarray
    variance: np.ndarray  # over the best
    coverage: np.ndarray
    is_usable: bool


def whole(xi: xr.Dataset) -> xr.Dataset:
    return xi.drop_dims("cut_mock", errors="ignore")


def as_table(case: Case) -> Case:
    """As another program would give it: ξ as it was counted, with its labels and no more."""
    return Case(case.name, xr.Dataset({"xi": case.xi["xi"]}), case.derivatives, case.judged)


class Judge:
    def __init__(self, case: Case) -> None:
        self.case, self.size = case, case.xi.sizes["mock"]
        self.judged = np.isin(case.derivatives["parameter"], case.judged)
        truth, (bins, parameters) = own_estimate(whole(case.xi)), case.derivatives.shape
        if "xi_subset" in case.xi:  # LC from so few is too noisy to invert
            weights, _ = best_fit(covflow.patch_covariance(case.xi)["cov"].values, self.slopes)
            self.best = np.diag(weights @ truth["cov"].values @ weights.T)
        else:
            unbiased = (self.size - 1) / (self.size - 1 - bins + parameters)
            self.best = unbiased * best_fit(truth["cov"].values, self.slopes)[1].diagonal()

    @property
    def slopes(self) -> np.ndarray:
        return self.case.derivatives.values

    def sets(self, mocks: int, among: int, count: int) -> Iterator[np.ndarray]:
        """Disjoint as long as there are mocks enough."""
        rng = np.random.default_rng(mocks)
        for number in range(count):
            if not (place := number % (among // mocks)):
                order = rng.permutation(among)
            yield np.isin(np.arange(self.size), order[place * mocks : (place + 1) * mocks])

    def trial(self, chosen: np.ndarray, method: str, *, patches: bool) -> Trial:
        xi, parameters = self.case.xi.isel(mock=chosen), self.slopes.shape[1]
        xi = xi if patches else whole(xi)
        cov = METHODS[method].estimate(xi, M)
        choices = {"correction": "percival2022", "n_parameters": parameters}
        choices = {} if METHODS[method].why_no_correction else choices
        precision = covflow.precision_matrix(cov, **choices).values
        weights, quoted = best_fit(np.linalg.inv(precision), self.slopes)
        others = whole(self.case.xi).isel(mock=~chosen)
        truth = own_estimate(others)["cov"].values
        true = np.diag(weights @ truth @ weights.T)
        found = (
            np.sqrt(quoted.diagonal() / true),
            true / self.best,
            self._covered(cov, others, truth),
        )
        is_usable = verdict(cov, xi, self.case.derivatives, **choices).usable
        return Trial(*(each[self.judged] for each in found), is_usable)

    def _covered(self, cov: xr.Dataset, others: xr.Dataset, truth: np.ndarray) -> np.ndarray:
        """The marginal of `log_likelihood` for a linear model is Student's t. Where the mocks have
        fewer randoms than M, their fits and χ² are scaled to the covariance for M."""
        precision, dof, power = likelihood_form(cov, parameters := self.slopes.shape[1])
        weights, quoted = best_fit(cov["cov"].values, self.slopes)
        data = others["xi"].values - others["xi"].values.mean(axis=0)
        fits, spare = data @ weights.T, precision - precision @ self.slopes @ weights
        fits *= np.sqrt(np.diag(weights @ truth @ weights.T) / fits.var(axis=0))
        chi2 = np.sum(data @ spare * data, axis=1)
        chi2 *= np.vdot(spare, truth) / chi2.mean()
        widths = np.sqrt(np.outer(dof + chi2, quoted.diagonal()) / (power - parameters))
        reach = scipy.stats.t.ppf(scipy.stats.norm.cdf(1), power - parameters)
        return np.mean(np.abs(fits) < reach * widths, axis=0)

    def trials(self, method: str, mocks: int, *, patches: bool, count: int = SETS) -> list[Trial]:
        among, found = self.case.xi.sizes["cut_mock"] if patches else self.size, []
        for chosen in (
            self.sets(mocks, among, count) if mocks <= min(among, 0.6 * self.size) else ()
        ):
            with contextlib.suppress(covflow.InputError):  # no model, or no inverse
                found.append(self.trial(chosen, method, patches=patches))
        return found


def span(values: np.ndarray, spec: str = ".2f") -> str:
    return " to ".join(dict.fromkeys(f"{each:{spec}}" for each in (values.min(), values.max())))


def method_rows(case: Case) -> Iterator[list[str]]:
    judge, (bins, parameters) = Judge(case), case.derivatives.shape
    plain = "lc" if "xi_subset" in case.xi else "sample"
    for title, method, mocks, patches in (
        ("patches", "patches", 10, True),
        ("patches", "patches", 25, True),
        ("fitted to patches", "fitted", 10, True),
        ("fitted, no patches", "fitted", 25, False),
        (plain.replace("lc", "LC"), plain, 100 if plain == "sample" else 600, False),
    ):
        if trials := judge.trials(method, mocks, patches=patches):
            ratios, variances, covered, usable = (
                np.mean(each, 0) for each in zip(*trials, strict=True)
            )
            # The mocks of a sample covariance whose fits scatter as much.
            excess = max(variances.mean() - 1, 0.01)
            worth = float(f"{2 + (bins - parameters) * (1 + 1 / excess):.2g}")
            figures = span(ratios), f"{variances.max():.2f}", span(100 * covered, ".0f")
            yield [case.name, f"{title}, {mocks}", *figures, f"{usable:.0%}", f"{worth:,.0f}"]


def verdict_row(case: Case, method: str) -> list[str]:
    judge, cells = Judge(as_table(case)), []
    for mocks in (25, 100, 300):
        trials = judge.trials(method, mocks, patches=False)
        usable = [each.quoted_over_true for each in trials if each.is_usable]
        worst = f", {np.median(usable, axis=0).min():.2f}" if usable else ""
        cells.append(f"{len(usable)} of {SETS}{worst}")
    return [case.name, method, *cells]


def real_cases(reference: Path) -> Iterator[Case]:
    xi = boss_mocks(reference / BOSS)
    table = bao_derivatives(xi)
    yield Case("BOSS DR12, BAO", xi, table, ["alpha", "b"])
    edges, values = np.logspace(-1.1, 1.6, 19), np.load(reference / DARK_SKY)[:, 0] - 1
    labels = {"s": (edges[1:] + edges[:-1]) / 2, "s_low": edges[:-1], "s_high": edges[1:]}
    xi = xr.Dataset({"xi": (("mock", "bin"), values)}, {k: ("bin", v) for k, v in labels.items()})
    one_halo = values.mean(axis=0) / (1 + (labels["s"] / 1.5) ** 3)
    shapes = {"bias": values.mean(axis=0) - one_halo, "one_halo": one_halo}
    yield case_of("Dark Sky", xi, shapes | {"concentration": one_halo * np.log(labels["s"])})


def results(cases: list[Case]) -> str:
    real = list(real_cases(Path(path))) if (path := os.environ.get("COVFLOW_REFERENCE")) else []
    figures = ["Quoted over true", "Variance over the best", "Coverage (%)", "Usable", "Worth"]
    verdicts = (verdict_row(c, method) for c in cases + real for method in ("fitted", "sample"))
    tables = (
        markdown_table(["Case", "Mocks", *figures], (row for c in cases for row in method_rows(c))),
        markdown_table(["Table", "Method", "25 mocks", "100", "300"], verdicts),
    )
    return "\n\n".join(["# Halo-model mocks", *tables]) + "\n"


def main() -> None:
    chosen = options(__doc__, "runs/halo-fits", least_scale=0.2)
    sizes = round(MOCKS * chosen.mocks), round(CUT * chosen.mocks)
    kinds = halo_cases.box_cases, halo_cases.sky_cases, halo_cases.tracer_cases
    cases = [
        case for kind in (*kinds, halo_cases.peak_cases) for case in kind(chosen.output, *sizes)
    ]
    path = chosen.output / "results.md"
    path.write_text(results(cases), encoding="utf-8")
    print(f"The results are in {path}")


if __name__ == "__main__":
    main()
