"""Test the fitted covariance, the verdict and the likelihood on mocks that they have not seen.

Run it again to resume, or with a larger --mocks to add mocks to those already counted. The BOSS
mocks are used if COVFLOW_REFERENCE names the folder of reference data.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import covflow
from covflow.reduce.covariance.joint_model import JointFit
from covflow.reduce.covariance.methods import noise_of
from covflow.reduce.covariance.wishart import Design
from covflow.reduce.inference.bao_derivatives import alphas_among, bao_derivatives
from validation.common import Measured, markdown_table, mean_of, options, run_workflows, save_figure
from validation.gaussian_draws import M, Truth, best_fit, coverage, verdict

NAMES = ("few-mocks-sky", "few-mocks-slab")
BOSS = "boss-mocks/sdss_dr12_z061_corr_ngc.pre-recon.npy"
MOST_SETS, JUDGED_SETS = 20, 4
# The method, the number of mocks, their subsets, and any correction.
COVERAGE_CASES = (
    ("sample", 60, 0, {}),
    ("sample", 60, 0, {"correction": "percival2022", "n_parameters": 2}),
    ("sample", 200, 0, {}),
    ("lc", 400, 2, {}),
    ("lc", 1000, 2, {}),
    ("fitted", 25, 0, {}),
    ("fitted", 100, 2, {}),
)


def own_estimate(xi: xr.Dataset) -> xr.Dataset:
    return covflow.lc_covariance(xi, m=M) if "xi_subset" in xi else covflow.sample_covariance(xi)


def scatter(xi: xr.Dataset, weights: np.ndarray) -> xr.Dataset:
    """The covariance of the parameters that these weights fit to the mocks."""
    project = xr.DataArray(weights, dims=("parameter", "bin"))
    fits = {
        name: xr.dot(xi[name], project, dim="bin") for name in ("xi", "xi_subset") if name in xi
    }
    return own_estimate(xr.Dataset(fits, attrs=xi.attrs).rename(parameter="bin"))


class Ensemble:
    """Disjoint sets of its mocks each make a fitted covariance, and all the others judge it."""

    def __init__(self, name: str, xi: xr.Dataset) -> None:
        self.name, self.xi, self.size = name, xi, xi.sizes["mock"]
        self.derivatives = bao_derivatives(xi)
        self.alphas = len(alphas_among(self.derivatives["parameter"].values))
        self.whole = covflow.fitted_covariance(xi)

    def fit(self, cov: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        weights, quoted = best_fit(cov["cov"].values, self.derivatives.values)
        return weights[: self.alphas], quoted.diagonal()[: self.alphas]

    def least_variance(self, judges: xr.Dataset) -> np.ndarray:
        """From the judges' sample covariance, with no model; LC's would have no inverse."""
        if "xi_subset" in judges:
            return np.diag(scatter(judges, self.fit(self.whole)[0])["cov"])
        (bins, parameters), dof = self.derivatives.shape, judges.sizes["mock"] - 1
        return self.fit(own_estimate(judges))[1] * dof / (dof - bins + parameters)

    def trials(self, mocks: int, most: int = MOST_SETS) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each set and each α, the true error over the least, and the quoted over the true."""
        for start in range(0, min(self.size - mocks + 1, most * mocks), mocks):
            chosen = np.isin(np.arange(self.size), np.arange(start, start + mocks))
            weights, quoted = self.fit(covflow.fitted_covariance(self.xi.isel(mock=chosen)))
            judges = self.xi.isel(mock=~chosen)
            true = np.diag(scatter(judges, weights)["cov"])
            yield np.sqrt(true / self.least_variance(judges)), np.sqrt(quoted / true)

    def row(self, mocks: int) -> list[str]:
        over_least, over_true = np.transpose(list(self.trials(mocks)), (1, 2, 0))
        judged = scatter(self.xi, self.fit(self.whole)[0])
        of_judges = np.sqrt(np.diag(covflow.covcov(judged))) / np.diag(judged["cov"]) / 2
        sets = [self.xi.isel(mock=slice(n * mocks, (n + 1) * mocks)) for n in range(JUDGED_SETS)]
        sets = [xi for xi in sets if xi.sizes["mock"] == mocks]
        usable = [verdict(covflow.fitted_covariance(xi), xi, self.derivatives)[0] for xi in sets]
        return [
            f"{self.name}, {mocks} of {self.size:,}",
            ", ".join(f"{each.mean():.3f}" for each in over_least),
            ", ".join(
                f"{Measured(each.mean(), np.hypot(noise, mean_of(each).error)):.2f}"
                for each, noise in zip(over_true, of_judges, strict=True)
            ),
            f"{sum(usable)} of {len(usable)}",
            f"{self.whole.misfit:.0%} (p = {self.whole.p_value:.1g})",
        ]


def boss_mocks(path: Path) -> xr.Dataset:
    table = np.load(path).astype(float)
    table = table[:, table[0, :, 0] > 30]
    return xr.Dataset({"xi": (("mock", "bin"), table[..., 1])}, {"s": ("bin", table[0, :, 0])})


def errors_figure(ensemble: Ensemble, rng: np.random.Generator) -> Figure:
    """The sample and LC covariances need more mocks than there are, so theirs are drawn."""
    lc, derivatives = own_estimate(ensemble.xi), ensemble.derivatives.values
    model, design = JointFit.of(lc, ensemble.xi, noise_of(lc), None), Design.of(lc)
    b, (bins, parameters) = model.subtracted / design.c, derivatives.shape
    least = best_fit(model.matrix, derivatives)[1][0, 0]

    def drawn_error(mocks: int) -> float:
        drawn = design.estimate(model.matrix - b / M, b, mocks).sampler(rng)(100)
        weights = np.array([best_fit(each, derivatives)[0][0] for each in drawn])
        return np.sqrt(np.mean(np.sum(weights @ model.matrix * weights, axis=1)) / least)

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axis = figure.subplots()
    few = [mocks for mocks in (10, 25, 50, 100, 250) if 4 * mocks <= ensemble.size]
    found = [mean_of([error[0] for error, _ in ensemble.trials(mocks, 8)]) for mocks in few]
    values, errors = np.transpose([(each.value, each.error) for each in found])
    axis.errorbar(few, values, errors, marker="o", label="fitted, from two random subsets")
    many = np.geomspace(1.5 * bins, 5e4, 60)
    exact = np.sqrt((many - 2) / (many - bins + parameters - 2))
    axis.plot(many, exact, label=f"sample, from all {M} randoms per galaxy")
    most = [3000, 4000, 6000, 10_000, 20_000, 50_000]
    axis.plot(most, list(map(drawn_error, most)), marker="s", label="LC, from two random subsets")
    axis.axhline(1, color="0.6", linewidth=0.8)
    axis.set(xscale="log", xlabel="mocks", ylabel="error of α∥ over the least possible")
    axis.set_ylim(0.97, 1.5)
    axis.legend(loc="upper right")
    return figure


def coverage_rows(rng: np.random.Generator, ensembles: int = 50) -> Iterator[list[str]]:
    truth = Truth.of_multipoles(np.linspace(66, 136, 8), (0, 2))
    for method, mocks, subsets, choices in COVERAGE_CASES:
        usable, covered = [], []
        for _ in range(ensembles):
            xi = truth.draw(rng, mocks, subsets)
            cov = covflow.fitted_covariance(xi) if method == "fitted" else own_estimate(xi)
            usable.append(verdict(cov, xi, truth.derivatives, **choices).usable)
            covered.append(coverage(cov, truth, rng, fits=100))
        made = method + ", two subsets" * bool(subsets) + ", corrected" * bool(choices)
        passed = (
            f"{mean_of(np.compress(usable, covered)).times(100):.1f}" if sum(usable) > 1 else ""
        )
        everywhere = f"{mean_of(covered).times(100):.1f}"
        yield [made, f"{mocks:,}", f"{sum(usable)} of {ensembles}", passed, everywhere]


def p_value_rows(rng: np.random.Generator, ensembles: int = 200) -> Iterator[list[str]]:
    truth = Truth.of_multipoles(np.linspace(30, 150, 13), (0, 2))
    for subsets in (0, 2):
        draws = (truth.draw(rng, 25, subsets) for _ in range(ensembles))
        p_values = np.array([covflow.fitted_covariance(xi).p_value for xi in draws])
        shares = (f"{np.mean(p_values < level):.1%}" for level in (0.01, 0.05, 0.5))
        yield ["LC" if subsets else "sample", *shares]


def results(sky: xr.Dataset, slab: xr.Dataset, output: Path) -> str:
    rng, patch, rows = np.random.default_rng(0), Ensemble("cut sky", sky), []
    if (reference := os.environ.get("COVFLOW_REFERENCE")) is not None:
        rows.append(Ensemble("BOSS DR12", boss_mocks(Path(reference, BOSS))).row(25))
    rows += [patch.row(100), Ensemble("cut sky at M = 2", sky.drop_vars("xi_subset")).row(100)]
    rows.append(Ensemble("slab", slab).row(100))
    save_figure(errors_figure(patch, rng), output / "few-mocks.png")
    fits = ["Mocks", "Error over the least", "Quoted over true", "Usable", "Misfit, all mocks"]
    covers = ["Method", "Mocks", "Usable", "Coverage where usable (%)", "Coverage of all (%)"]
    tables = (
        markdown_table(fits, rows),
        markdown_table(covers, coverage_rows(rng)),
        markdown_table(["Estimate", "p < 0.01", "p < 0.05", "p < 0.5"], p_value_rows(rng)),
    )
    return "\n\n".join(["# Few mocks", *tables, "![Errors](few-mocks.png)"]) + "\n"


def main() -> None:
    chosen = options(__doc__, "runs/few-mocks", least_scale=0.6)
    runs = run_workflows(NAMES, chosen.output, chosen.mocks)
    sky, slab = (covflow.correlation(run.counts, ells=(0, 2, 4)) for run in runs)
    path = chosen.output / "results.md"
    path.write_text(results(sky, slab, chosen.output), encoding="utf-8")
    print(f"The results are in {path}")


if __name__ == "__main__":
    main()
