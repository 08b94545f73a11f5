import numpy as np
import pytest

from covflow.errors import InputError
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.lc import lc_covariance
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.data_vector import join_statistics
from covflow.reduce.labels import bin_labels
from tests.notes import warns
from tests.synthetic import poisson_counts

MULTIPOLES = correlation(poisson_counts(), ells=(0, 2))


def angular(**options):
    return correlation(poisson_counts({"theta": [1, 2, 4]}, seed=1, **options))


def test_the_joint_covariance_holds_each_statistic_and_their_cross_terms():
    box = angular(subsets=0)
    joint = join_statistics({"box": box, "survey": MULTIPOLES})
    lc = lc_covariance(joint)
    np.testing.assert_allclose(lc["cov"][2:, 2:], lc_covariance(MULTIPOLES)["cov"], atol=1e-18)
    np.testing.assert_allclose(lc["cov"][:2, :2], sample_covariance(box)["cov"], atol=1e-18)
    np.testing.assert_allclose(lc["B"][:2, :2], 0, atol=1e-18)
    cross = np.cov(box["xi"].T, MULTIPOLES["xi_subset"].mean("subset").T)[:2, 2:]
    np.testing.assert_allclose(lc["cov"][:2, 2:], cross, atol=0.05 * np.abs(cross).max())
    assert bin_labels(lc)[1:3] == ["box: theta=[2, 4)", "survey: ell=0 s=[0, 5)"]
    assert np.isnan(lc["ell"][:2]).all()


def test_mocks_are_matched_by_name():
    other = angular()
    with warns("incomplete-mocks", naming="3 of 6 mocks (mock1, mock3, mock0)"):
        joint = join_statistics(
            {"a": MULTIPOLES.isel(mock=slice(1, None)), "b": other.isel(mock=[5, 0, 4, 2])}
        )
    assert joint["mock"].values.tolist() == ["mock2", "mock4", "mock5"]
    np.testing.assert_array_equal(joint["xi_subset"][..., 16:], other["xi_subset"][[2, 4, 5]])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (angular(subsets=3), "b has K = 3"),
        (angular(m_a=2.0), "M_a = 2"),
        (angular().assign_coords(mock=list("uvwxyz")), "no mock in common"),
        (angular().assign_coords(mock=list("uuwxyz")), "same name"),
        (angular(mocks=3).drop_vars("mock"), "different numbers of mocks"),
        (poisson_counts(), "must be a Dataset with xi"),
    ],
)
def test_statistics_that_do_not_belong_together_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        join_statistics({"a": MULTIPOLES, "b": other})
