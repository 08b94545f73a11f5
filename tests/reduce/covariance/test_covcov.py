import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from covflow.errors import InputError
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.methods import noise_of
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.covariance.wishart import bartlett_factors
from tests.reduce.gaussian_mocks import correlated, exact_lc, exact_sample, simulate_xi

EVERYTHING = (slice(None),) * 4


def assert_scatter_is(estimates, truth, predicted):
    deviations = estimates - truth
    products = np.einsum("nij,nkl->nijkl", deviations, deviations)
    for values, expected in ((deviations, 0), (products, predicted)):
        error = values.std(axis=0) / np.sqrt(len(values))
        assert (np.abs(values.mean(axis=0) - expected) < 4.5 * error).all()


@pytest.mark.parametrize(("n_subsets", "m_a"), [(2, 1), (2, 3), (4, 1), (4, 3)])
def test_covcov_is_the_scatter_of_lc_estimates(n_subsets, m_a):
    rng = np.random.default_rng(1)
    a, b, _ = correlated(3)
    # A large, correlated B, so that its term matters at every K and M_a.
    b = 20 * n_subsets * m_a * (b + 1)
    estimates = np.array(
        [
            lc_covariance(simulate_xi(rng, a, b, 20, n_subsets, m_a))["cov"].values
            for _ in range(3000)
        ]
    )
    predicted = covcov(exact_lc(a, b, 20, n_subsets, m_a), block=EVERYTHING).values
    assert_scatter_is(estimates, a + b / 50, predicted)
    without_b = covcov(exact_sample(a + b / (n_subsets * m_a), 20), block=EVERYTHING).values
    with pytest.raises(AssertionError):
        assert_scatter_is(estimates, a + b / 50, without_b)


def test_covcov_is_the_scatter_of_sample_estimates():
    rng = np.random.default_rng(2)
    a, b, _ = correlated(3)
    estimates = [sample_covariance(simulate_xi(rng, a, b, 8))["cov"].values for _ in range(2000)]
    predicted = covcov(exact_sample(a + b / 2, 8), block=EVERYTHING).values
    assert_scatter_is(np.array(estimates), a + b / 2, predicted)


@pytest.mark.parametrize(("n_mocks", "n_subsets", "m"), [(30, 4, 50), (3, 2, 50), (10, 2, 1)])
def test_wishart_draws_have_the_predicted_moments(n_mocks, n_subsets, m):
    a, b, _ = correlated(3)
    cov = exact_lc(a, b + 1, n_mocks, n_subsets, m=m)
    draws = noise_of(cov).sampler(np.random.default_rng(3))(30_000)
    assert_scatter_is(draws, cov["cov"].values, covcov(cov, block=EVERYTHING).values)


def test_bartlett_factors_of_few_mocks_have_their_rank():
    factor = bartlett_factors(np.random.default_rng(0), 1, 6, 4)[0]
    assert np.linalg.matrix_rank(factor @ factor.T) == 4


@given(st.integers(2, 6), st.sampled_from([0.5, 1, 3]), st.sampled_from([1, 2, 50, np.inf]))
def test_every_form_follows_the_formula(n_subsets, m_a, m):
    a, b, _ = correlated(3)
    b = b + 0.5
    d, c = a + b / (n_subsets * m_a), 1 / (n_subsets * m_a) - 1 / m
    whole = np.empty((3,) * 4)
    for i, j, k, n in itertools.product(range(3), repeat=4):
        within = c**2 * (b[i, k] * b[j, n] + b[i, n] * b[j, k]) / (n_subsets - 1)
        whole[i, j, k, n] = (d[i, k] * d[j, n] + d[i, n] * d[j, k] + within) / 99
    cov = exact_lc(a, b, 100, n_subsets, m_a, m)
    np.testing.assert_allclose(covcov(cov, block=EVERYTHING), whole)
    np.testing.assert_allclose(covcov(cov), np.einsum("iikk->ik", whole))
    np.testing.assert_allclose(covcov(cov, of="elements"), np.einsum("ijij->ij", whole))
    part = covcov(cov, block=(1, [2, 0], slice(1, 3), [True, False, False]))
    assert part.dims == ("bin2", "bin3", "bin4")
    np.testing.assert_allclose(part, whole[1][[2, 0]][:, 1:3, :1])


def test_poisson_lc_scatters_2_7_times_as_much():
    lc = covcov(exact_lc(np.eye(2), 3 * np.eye(2), 5000))
    sample = covcov(exact_sample(1.06 * np.eye(2), 5000))
    assert np.sqrt(lc[0, 0] / sample[0, 0]) == pytest.approx(2.7, abs=0.05)


def test_selections_keep_their_values_and_labels():
    cov = exact_lc(*correlated()[:2], 100).assign_coords(s=("bin", np.arange(12.0)))
    for choice in ({"bin": [1, 5], "bin2": [1, 5]}, {"bin": [0, 1], "bin2": slice(4, 9)}):
        xr.testing.assert_identical(covcov(cov.isel(choice)), covcov(cov).isel(choice))
    assert covcov(cov, block=([1], [2], [3], [4, 5]))["s4"].values.tolist() == [4, 5]
    with pytest.raises(InputError, match="same bins"):
        covcov(cov.isel(bin=[0, 1], bin2=[1, 2]), of="elements")


def test_a_block_too_large_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"8\.5e\+10 elements \(680 GB\)"):
        covcov(exact_sample(np.eye(540), 1000), block=EVERYTHING)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "element"}, "Did you mean 'elements'"),
        ({"of": "elements", "block": EVERYTHING}, "not both"),
        ({"block": (0, 1)}, "four selections"),
        ({"block": (0, 0, 0, 7)}, "among the 3 bins"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        covcov(exact_sample(np.eye(3), 10), **options)


def test_a_covariance_must_say_how_it_was_made():
    cov = exact_lc(np.eye(2), np.eye(2), 10)
    with pytest.raises(InputError, match="whole Dataset"):
        covcov(cov["cov"])
    with pytest.raises(InputError, match="'B'"):
        covcov(cov.drop_vars("B"))
    del cov.attrs["m_a"]
    with pytest.raises(InputError, match="m_a"):
        covcov(cov)
