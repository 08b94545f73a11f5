import numpy as np
import pytest

import covflow
from tests.reduce.gaussian_mocks import exact_lc, simulate_xi
from validation import lc_measures, linear_construction
from validation.common import scaled_workflow
from validation.lc_measures import Estimate, bias, chi2_2, same_mock_bias, scatter_ratio


@pytest.mark.parametrize("name", ["lc-poisson", "lc-clustered"])
def test_a_reference_differs_from_its_run_only_in_seed_count_and_subsets(name, tmp_path):
    names = name, f"{name}-reference"
    assert set(names) <= set(linear_construction.NAMES)
    lc, reference = (scaled_workflow(each, tmp_path, 2).written for each in names)
    assert lc.pop("seed") != reference.pop("seed")
    assert (lc["randoms"].pop("subsets"), reference["randoms"].pop("subsets")) == (2, 50)
    assert lc["mocks"].pop("count") >= 2000
    assert reference["mocks"].pop("count") == 2 * linear_construction.REFERENCE_MOCKS >= 2000
    assert lc == reference


def test_gaussian_shot_noise_gives_the_known_answers():
    rng, one = np.random.default_rng(3), np.eye(40)
    lc = Estimate.lc(simulate_xi(rng, one, 3 * one, 4000))
    reference = Estimate.sample(simulate_xi(rng, one, 3 * one, 1000, n_subsets=50))
    each = reference.xi["xi_subset"]
    pairs = [each.isel(subset=[first, first + 1]) for first in range(0, 50, 2)]
    pairs = [
        reference.xi.drop_dims("subset").assign(xi=x.mean("subset"), xi_subset=x) for x in pairs
    ]
    predicted = covflow.efficiency(exact_lc(one, 3 * one, 4000))["chi2_2"]
    # Relative errors of a mean of 40 independent variances.
    lc_error, sample_error = np.sqrt(2 * 2.72**2 / 4000 / 40), np.sqrt(2 / 1000 / 40)

    for measured, truth in (
        (scatter_ratio(lc, reference), 2.72),
        (chi2_2(lc), predicted.sel(estimate="lc").item()),
        (chi2_2(reference), 1 + 1 / 40),
        (bias(lc, reference), 0),
        (bias(lc, np.full(40, 1.06 / 1.1)), 0.1),
        (same_mock_bias(pairs, reference), 0),
    ):
        assert abs(measured.value - truth) < 3 * measured.error < 0.1 * max(truth, 0.5)
    # An error from 50 batches is itself uncertain by 10%.
    assert bias(lc, reference).error == pytest.approx(np.hypot(lc_error, sample_error), rel=0.3)


def test_the_pair_fraction_of_a_box_is_that_of_random_pairs():
    lengths, edges, pairs = (2.0, 3.0, 5.0), np.linspace(0, 2, 6), 400_000
    first, second = np.random.default_rng(1).random((2, pairs, 3)) * lengths
    counted, _ = np.histogram(np.linalg.norm(first - second, axis=1), edges)
    expected = pairs * lc_measures.pair_fraction(lengths, edges)
    assert (np.abs(counted - expected) < 4 * np.sqrt(expected)).all()


def test_seconds_in_proportion_to_pairs_give_the_predicted_cost_ratio():
    seconds = {"load": 2, "dd": 1, "subset": 3}
    assert lc_measures.cost_ratio(seconds, seconds, loading=False) == 151 / 7
    assert lc_measures.cost_ratio(seconds, seconds, loading=True) == 153 / 9
