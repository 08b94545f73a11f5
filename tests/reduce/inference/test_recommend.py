import numpy as np
import pytest

from covflow.errors import InputError
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.inference.parameters import parameter_covariance
from covflow.reduce.inference.recommend import recommend
from tests.notes import warns
from tests.reduce.gaussian_mocks import correlated, exact_lc, simulate_xi

A, B, LINE = correlated()
TRUTH = exact_lc(A, B, 10**7)


def run_of(row):
    return exact_lc(A, B, *(row[name].item() for name in ("n_mocks", "n_subsets", "m_a")))


def test_every_design_reaches_the_inflation_without_waste():
    designs = recommend(TRUTH, inflation=1.01, derivatives=LINE, n_subsets=[2, 4], m_a=[1, 3])
    assert sorted(designs["method"].values) == ["lc"] * 4 + ["sample"]
    assert (np.diff(designs["cost"]) >= 0).all()
    for index in range(5):
        row = designs.isel(design=index)
        parameter_covariance(run_of(row), LINE)  # would warn outside first order
        exact = parameter_covariance(run_of(row), LINE, draws=3000)
        assert exact["not_positive_definite"] == 0
        assert (exact["inflation"] < 1.01 + 3 * exact["inflation_error"]).all()
        assert exact["inflation"].max() > 1.009
        assert row["cost"] == row["n_mocks"] * (
            1 + row["n_subsets"] * row["m_a"] * (2 + row["m_a"])
        )


def test_the_design_reaches_the_accuracy():
    best = recommend(TRUTH, accuracy=0.03, m_a=[1]).isel(design=0)
    assert best["limited_by"] == "accuracy"
    rng = np.random.default_rng(20)
    truth = TRUTH["cov"].values
    size = (best["n_mocks"].item(), best["n_subsets"].item())
    errors = [lc_covariance(simulate_xi(rng, A, B, *size))["cov"].values - truth for _ in range(60)]
    relative = np.square(errors) / np.outer(truth.diagonal(), truth.diagonal())
    assert np.sqrt(relative.mean()) == pytest.approx(0.03, rel=0.06)


def test_a_loose_target_still_gets_an_estimate_that_can_be_used():
    designs = recommend(TRUTH, accuracy=0.9, n_subsets=[2], m_a=[1])
    assert (designs["limited_by"] == "first order").all()
    assert sorted(designs["n_mocks"].values) == pytest.approx([61, 1920], rel=0.01)


def test_dear_mocks_call_for_more_randoms():
    best = [
        recommend(TRUTH, inflation=1.01, derivatives=LINE, mock_cost=cost).isel(design=0)
        for cost in (0, 100, 1e7)
    ]
    randoms = [(row["n_subsets"] * row["m_a"]).item() for row in best]
    assert randoms[0] < randoms[1] < randoms[2]
    assert [row["method"] for row in best] == ["lc", "lc", "sample"]
    assert "Cheapest is the sample covariance" in best[2].attrs["message"]


def test_costs_in_seconds_and_a_limit_on_the_mocks():
    seconds = {"load": 1, "dd": 2, "subset": 9}
    designs = recommend(TRUTH, accuracy=0.03, seconds=seconds, mock_cost=7, m_a=[1], max_mocks=1600)
    np.testing.assert_allclose(
        designs["cost"], designs["n_mocks"] * (10 + 9 * designs["n_subsets"])
    )
    assert designs["n_mocks"].max() <= 1600
    with pytest.raises(InputError, match="the fewest is 1,"):
        recommend(TRUTH, accuracy=0.03, max_mocks=100)


def test_a_pilot_that_is_not_positive_definite_errs_on_the_safe_side():
    rng = np.random.default_rng(21)
    options = {"inflation": 1.02, "derivatives": LINE, "n_subsets": [4], "m_a": [1]}

    def mocks(pilot):
        designs = recommend(pilot, **options)
        return designs["n_mocks"].values[designs["method"] == "lc"].item()

    forecasts = [mocks(lc_covariance(simulate_xi(rng, A, B, 120))) for _ in range(20)]
    ratios = np.array(forecasts) / mocks(TRUTH)
    assert ratios.min() > 0.8
    assert 1 < np.median(ratios) < 1.4


def test_a_pilot_with_fewer_mocks_than_bins_is_taken_as_shot_noise():
    pilot = lc_covariance(simulate_xi(np.random.default_rng(22), A, B, 10), m=np.inf)
    with warns("small-pilot", naming="shot noise"):
        rough = recommend(pilot, inflation=1.02, derivatives=LINE)
    poisson = exact_lc(np.eye(12), 3 * np.eye(12), 10**9, m=np.inf)
    known = recommend(poisson, inflation=1.02, derivatives=LINE)
    np.testing.assert_allclose(rough["cost"], known["cost"], rtol=0.01)
    assert (rough["method"] == "lc").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a target"),
        ({"inflation": 0.02, "derivatives": LINE}, "1.02 for 2%"),
        ({"inflation": 1.02}, "needs the derivatives"),
        ({"accuracy": 3}, "0.03 for 3%"),
        ({"accuracy": 0.1, "mock_cost": -1}, "mock_cost"),
        ({"inflation": 1.02, "derivatives": LINE[:, [0, 0]]}, "degenerate"),
    ],
)
def test_bad_targets_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        recommend(TRUTH, **options)
