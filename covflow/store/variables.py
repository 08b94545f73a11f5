"""Every variable that results may hold, with its dimensions and its meaning.

What an analysis returns is kept under a prefix, such as `held_out_chi2`, so that one Dataset holds
everything and is still a covariance.
"""

from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr


class Declared(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


def _along(*dims: str, **meanings: str) -> dict[str, Declared]:
    return {name: Declared(dims, meaning) for name, meaning in meanings.items()}


VARIABLES = {
    **_along(
        "bin",
        mean="the mean xi of the mocks",
        observed="xi of the observed catalogue",
        z_eff="the effective redshift",
        reconstructed="whether the statistic has shifted randoms",
        fits_observed_prediction="the best fit to the observed catalogue",
        poisson_error="the Poisson error of one mock as it was counted (rms over the mocks)",
        observed_poisson_error="the Poisson error of the observed catalogue",
        predicted_B="the diagonal of B in theory",
        noise_gain="the measured noise of a variance over that which its dof imply",
        residual="the variance of the mocks over that of the model, less 1",
        residual_error="the noise of the residual",
        empty="whether some mock has no pair there",
        lc_bias="the relative error of LC's variance from having few RR pairs",
        low_rr="whether that is beyond 2%",
        jackknife_observed_ratio="the variance of that jackknife over that of the mocks",
        jackknife_mocks_ratio="the variance of that jackknife over that of the mocks",
        whitening_whitened="the whitened difference of the variances from the reference",
    ),
    **_along(
        "bin",
        "bin2",
        cov="the covariance of one catalogue",
        counted_cov="the covariance for the M that the mocks were counted with",
        precision="the inverse of cov, with any correction or repair",
        A="the part of A + B / M that comes from the galaxies",
        B="the part of A + B / M that comes from the randoms",
        within="the covariance among the observations of one mock",
        model="the fitted model",
        prior="the matrix that the model is made from",
        empirical="the estimate that the model was fitted to",
        jackknife_observed="the jackknife of the observed catalogue",
        jackknife_mocks="the mean jackknife of the cut mocks",
        covcov_diagonal="the covariance of the variances",
        covcov_elements="the variance of each element",
    ),
    **_along(
        "bin",
        "cell",
        cell_weight="the weight in a bin of each cell that xi was formed in",
        cell_low="where the cell starts, in mu or for amplitudes in s",
        cell_high="where it ends",
        cell_pairs="its mean RR, in any unit",
    ),
    **_along("mock", "bin", xi="xi of each mock"),
    **_along(
        "mock",
        "parameter",
        fits_best="the best fit to each mock",
        fits_error="its error",
        fits_pull="its departure from the mean of the best fits, over its error",
    ),
    **_along(
        "mock",
        outlier_score="how far the mock stands out, in robust standard deviations",
        outlier="whether that is far",
        fits_chi2="chi2 of the best fit",
        fits_status="converged, or why the fit failed",
    ),
    **_along("mode", eigenvalues="those of the correlation matrix"),
    **_along("bin", "parameter", derivatives="those of the model"),
    **_along(
        "parameter",
        fits_observed_best="the best fit to the observed catalogue",
        fits_observed_error="its error",
        quoted_error="the error of a linear fit with precision",
        parameters_inflation="the scatter of a fit over that with the true covariance",
        parameters_inflation_error="the Monte Carlo error of that",
        held_out_quoted_over_true="the quoted error over the scatter of held-out mocks",
        held_out_quoted_over_true_error="the noise of that",
        held_out_patch_quoted_over_true="the same, from held-out patches",
        held_out_patch_quoted_over_true_error="the noise of that",
    ),
    **_along(
        "probe",
        held_out_probe_quoted_over_true="the quoted over the true error of a shape of the mean",
        held_out_probe_quoted_over_true_error="the noise of that",
        held_out_patch_probe_quoted_over_true="the same, from held-out patches",
        held_out_patch_probe_quoted_over_true_error="the noise of that",
    ),
    **_along("comparison_fitted", comparison_error_ratio="an error over that of the reference"),
    **_along(
        "parameter",
        "parameter2",
        parameters_cov="the scatter of fits with this covariance",
        parameters_ideal="their scatter with the true covariance",
    ),
    **_along(
        accuracy="the rms error of an element of the mocks' estimate, relative to the diagonal",
        fits_observed_chi2="chi2 of the best fit to the observed catalogue",
        fits_observed_status="converged, or why that fit failed",
        positive_definite="whether cov can be inverted",
        mocks_needed="the mocks with which it could be",
        subsets_needed="the random subsets with which it could be",
        bins_to_merge="the neighbouring bins to merge, so that it could be",
        held_out_chi2="chi2 per bin of held-out mocks",
        held_out_chi2_error="the noise of that",
        held_out_typical_quoted_over_true="the quoted over the true error of a smooth shape",
        held_out_typical_quoted_over_true_error="the noise of that",
        held_out_patch_chi2="chi2 per bin of held-out patches",
        held_out_patch_chi2_error="the noise of that",
        held_out_patch_typical_quoted_over_true="that of a smooth shape, from held-out patches",
        held_out_patch_typical_quoted_over_true_error="the noise of that",
        held_out_largest_share="the most that one mock adds to the variance of a fit",
        held_out_not_definite="the share of estimates that had no inverse",
        parameters_not_positive_definite="the share of draws that had no inverse",
        whitening_chi2="the mean square of the whitened difference",
        whitening_chi2_error="the noise of that",
        whitening_p_value="the chance of a larger one",
        convergence_floor="the error of the reference",
        efficiency_n_subsets="the K of the comparison",
        efficiency_m_a="the M_a of the comparison",
        factors_precision_hartlap="the factor of Hartlap et al. 2007",
        factors_ideal_parameter_cov_dodelson_schneider="that of Dodelson & Schneider 2013",
        factors_ideal_parameter_cov_exact="the same, exact for a linear model",
        factors_likelihood_parameter_cov_percival2014="m1 of Percival et al. 2014",
        factors_mock_fit_cov_percival2014="m2 of Percival et al. 2014",
        factors_cov_percival2022="the factor of Percival et al. 2022",
    ),
    **_along("efficiency_m", efficiency_gain="how many times less LC spends on the same accuracy"),
    **_along(
        "efficiency_m",
        "efficiency_estimate",
        efficiency_chi2_2="the mean squared error of an element, times the mocks less one",
        efficiency_cost="the cost of a mock",
        efficiency_ifom="the product of those two",
    ),
    **_along(
        "convergence_n_mocks",
        convergence_predicted="the mean squared error of an element",
        convergence_measured="the same, from disjoint sets of mocks",
        convergence_cost="the cost of so many mocks",
        convergence_sample_predicted="the error of a sample covariance",
        convergence_sample_cost="the cost of a sample covariance",
    ),
    **_along(
        "design",
        recommendation_method="the method of a run that reaches the target",
        recommendation_n_mocks="its mocks",
        recommendation_n_subsets="its random subsets",
        recommendation_m_a="their size",
        recommendation_cost="its cost",
        recommendation_accuracy="the accuracy that it reaches",
        recommendation_inflation="the inflation that it reaches",
        recommendation_limited_by="what sets its number of mocks",
    ),
}
_SHARED_DIMS = ("mock", "bin", "bin2", "parameter", "parameter2", "probe", "design")


def add_part(results: xr.Dataset, part: xr.Dataset, prefix: str = "") -> None:
    """Each variable takes with it the attrs of `part` that the results lack."""

    def renamed(name: object) -> str:
        return f"{prefix}_{name}" if prefix and name not in _SHARED_DIMS else str(name)

    def own(attrs: Mapping) -> dict:
        return {key: value for key, value in attrs.items() if key not in results.attrs}

    for name, variable in part.variables.items():
        if name not in results.coords:
            dims, attrs = map(renamed, variable.dims), own(part.attrs | variable.attrs)
            results[renamed(name)] = xr.Variable(list(dims), variable.values, attrs)


def part_of(results: xr.Dataset, prefix: str) -> xr.Dataset | None:
    """What `add_part` was given, or None if there was no such analysis."""
    names = [name for name in map(str, results.data_vars) if name.startswith(f"{prefix}_")]
    if not names:
        return None
    part = results[names].assign_attrs(results[names[0]].attrs)
    return part.rename({name: str(name).removeprefix(f"{prefix}_") for name in part.variables})


def described(results: xr.Dataset) -> xr.Dataset:
    """With the meaning of each variable in its attrs. All must be as declared."""
    results = results.copy()
    for name, variable in results.data_vars.items():
        declared = VARIABLES[str(name)]
        assert variable.dims == declared.dims, f"{name} has the dimensions {variable.dims}"
        variable.attrs["description"] = declared.meaning
    return results
