"""The mean jackknife variance of lognormal mocks over their true variance, against scale.

python -m validation.jackknife [--mocks SCALE]
"""

import math

import numpy as np
import xarray as xr

import covflow
from covflow.reduce.covariance.jackknife import jackknife_covariance
from validation.common import Measured, markdown_table, options, run_workflows

ELLS, M, GROUPS = (0, 2), 50, 20
RANGES = ((10, 40), (40, 70), (70, 100), (100, 130))


def variance_ratios(xi: xr.Dataset) -> xr.DataArray:
    """The jackknife's variance over the mocks', both by LC: for all mocks, then without a group."""

    def ratio(part: xr.Dataset) -> np.ndarray:
        jackknife, truth = jackknife_covariance(part, m=M), covflow.lc_covariance(part, m=M)
        return jackknife["cov"].values.diagonal() / truth["cov"].values.diagonal()

    groups = np.arange(xi.sizes["mock"]) % GROUPS
    rows = [ratio(xi.isel(mock=groups != group)) for group in range(-1, GROUPS)]
    return xr.DataArray(rows, xi["s"].coords, ("sample", "bin"))


def mean_ratio(ratios: xr.DataArray, ell: int, low: float, high: float) -> Measured:
    is_chosen = (ratios["ell"] == ell) & (low < ratios["s"]) & (ratios["s"] < high)
    whole, *others = ratios.isel(bin=is_chosen).mean("bin").values
    return Measured(whole, math.sqrt((GROUPS - 1) * np.var(others)))


def main() -> None:
    chosen = options(__doc__, "runs/jackknife", least_scale=0.2)
    (run,) = run_workflows(["jackknife"], chosen.output, chosen.mocks)
    xi = covflow.correlation(run.counts, ells=ELLS)
    ratios = variance_ratios(xi)
    rows = [
        [f"{low} to {high}", *(f"{mean_ratio(ratios, ell, low, high):.2f}" for ell in ELLS)]
        for low, high in RANGES
    ]
    print(f"{xi.sizes['mock']} mocks, {xi.sizes['cut_mock']} cut in {xi.sizes['patch']} patches")
    print(markdown_table(["s (Mpc/h)", *(f"ℓ = {ell}" for ell in ELLS)], rows))
    alone = [covflow.patch_covariance(xi.sel(mock=[mock]), M) for mock in xi["cut_mock"].values]
    ratios = np.mean([np.diag(each["cov"]) for each in alone], axis=0)
    ratios /= np.diag(jackknife_covariance(xi, m=M)["cov"])
    print(f"The patches of one catalogue give {ratios.min():.2f} to {ratios.max():.2f} of these.")


if __name__ == "__main__":
    main()
