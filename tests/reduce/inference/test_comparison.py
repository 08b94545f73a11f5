import numpy as np
import pytest
import xarray as xr

import covflow
from covflow import InputError, compare
from tests.notes import warns
from validation.gaussian_draws import Truth, best_fit

LABELS = Truth.of_multipoles(np.linspace(60, 140, 11), (0,)).labels
WHITE = Truth(LABELS, np.eye(10), 3 * np.eye(10))
SMOOTH = Truth(LABELS, 0.9 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2)), 3 * np.eye(10))


def estimate(truth, rng, mocks, subsets=0):
    xi = truth.draw(rng, mocks, subsets)
    return covflow.lc_covariance(xi) if subsets else covflow.sample_covariance(xi)


def test_matrices_with_the_same_diagonal_differ_in_their_errors():
    rng = np.random.default_rng(1)
    white, smooth = (estimate(truth, rng, 300) for truth in (WHITE, SMOOTH))
    assert covflow.whitening_test(white, smooth)["p_value"] > 0.01
    found = compare(white, smooth, WHITE.derivatives)
    assert found.attrs["p_value"] < 1e-9
    ours, theirs = (best_fit(each.cov, WHITE.derivatives)[1].diagonal() for each in (WHITE, SMOOTH))
    np.testing.assert_allclose(found["error_ratio"], np.sqrt(ours / theirs), rtol=3 / np.sqrt(290))


@pytest.mark.filterwarnings("ignore::covflow.CovflowWarning")
@pytest.mark.parametrize(("mocks", "subsets", "others"), [(40, 0, 200), (8, 0, 8), (60, 2, 0)])
def test_equal_covariances_seldom_differ(mocks, subsets, others, monkeypatch):
    monkeypatch.setattr(covflow.reduce.inference.comparison, "_MOST_DRAWS", 40)
    rng, draws = np.random.default_rng(mocks), 40
    p_values = np.array(
        [
            compare(
                estimate(SMOOTH, rng, mocks, subsets),
                estimate(SMOOTH, rng, others) if others else SMOOTH.cov,
            ).attrs["p_value"]
            for _ in range(draws)
        ]
    )
    assert np.mean(p_values < 0.1) < 0.1 + 3 * np.sqrt(0.09 / draws)
    assert 0.3 < p_values.mean() < 0.8


def test_a_reference_is_compared_as_a_whole():
    rng = np.random.default_rng(2)
    with warns("unlike-reference"):
        results = covflow.analyse(WHITE.draw(rng, 300), reference=estimate(SMOOTH, rng, 300))
    assert results["comparison_error_ratio"].attrs["p_value"] < 1e-9


def test_other_bins_are_refused():
    cov = estimate(WHITE, np.random.default_rng(3), 30)
    with pytest.raises(InputError, match="differ in 's'"):
        compare(cov, cov.assign_coords(s=xr.Variable("bin", cov["s"].values[::-1])))
    with pytest.raises(InputError, match=r"shape \(9, 9\)"):
        compare(cov, np.eye(9))
