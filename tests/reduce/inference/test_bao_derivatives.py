import numpy as np
import pytest
import xarray as xr
from scipy import interpolate

from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.errors import InputError
from covflow.reduce.continuous.bases import splines
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.data_vector import join_statistics
from covflow.reduce.inference.bao_derivatives import bao_derivatives, smooth_spectrum
from covflow.reduce.inference.parameters import parameter_covariance
from tests.bao import TRUTH, S, counts
from tests.notes import warns

WIDE = S[::3]


def difference(names, choices):
    above, below = (
        correlation(counts(**{name: TRUTH[name] + step for name in names}), **choices)["xi"][0]
        for step in (1e-3, -1e-3)
    )
    return (above - below).values / 2e-3


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize(
    "choices",
    [
        {"ells": [0, 2, 4], "s": WIDE},
        {"ells": [0, 2], "s": WIDE, "mu": 4},
        {"ells": [0, 2], "s": WIDE, "rp_min": 20},
        {"mu": 2, "s": WIDE},
    ],
)
def test_the_derivatives_are_those_of_the_model_remapped_in_s_and_mu(choices):
    found = bao_derivatives(correlation(counts(), **choices))
    for name in TRUTH:
        assert_close(found.sel(parameter=name), difference([name], choices))
    assert found.sizes["parameter"] == 4 + 3 * found.sizes["bin"] // 20


@pytest.mark.parametrize(
    "choices", [{"s": WIDE}, {"ells": [0], "s": WIDE}, {"basis": splines((40, 160), 12)}]
)
def test_without_angles_there_is_one_alpha(choices):
    found = bao_derivatives(correlation(counts(), **choices))
    assert found["parameter"].values.tolist() == ["alpha", "b", "a0", "a1", "a2"]
    assert_close(found[:, 0], difference(["alpha_parallel", "alpha_perp"], choices))
    np.testing.assert_allclose(found.sel(parameter="a0"), 1)


@pytest.mark.parametrize("choices", [{"ells": [0, 2]}, {"mu": 2}])
def test_a_bare_table_needs_only_its_labels(choices):
    xi = correlation(counts(), s=WIDE, **choices)
    bare = xi[["xi"]].drop_vars([name for name in xi.coords if name.endswith(("low", "high"))])
    for found, expected in zip(bao_derivatives(bare).T, bao_derivatives(xi).T, strict=True):
        assert_close(found, expected)


def test_each_part_of_a_joint_statistic_has_its_own_parameters():
    parts = {
        "near": correlation(counts(), s=WIDE, ells=[0, 2]),
        "far": correlation(counts(b=3), s=WIDE),
    }
    found = bao_derivatives(join_statistics(parts))
    assert_close(found.sel(parameter="alpha (far)")[40:], bao_derivatives(parts["far"])[:, 0])
    assert not found.sel(parameter="alpha_perp (near)")[40:].any()


def test_the_fiducial_model_follows_the_mean_and_the_users_spectrum():
    choices = {"ells": [0, 2], "s": WIDE}
    xi, builtin = correlation(counts(), **choices), default_spectrum()
    plain = bao_derivatives(xi)
    faint = bao_derivatives(xi, Spectrum(builtin.k, builtin.power / 4))
    assert_close(faint[:, 0], plain[:, 0])
    assert_close(2 * faint.sel(parameter="b"), plain.sel(parameter="b"))


def test_the_smooth_spectrum_leaves_the_wiggles_and_nothing_else():
    k, builtin = np.geomspace(1e-3, 5, 2000), default_spectrum()
    wiggles = builtin(k) / smooth_spectrum(builtin)(k) - 1
    assert 0.05 < wiggles[(k > 0.05) & (k < 0.1)].max() < 0.09
    assert np.abs(wiggles[(k < 0.005) | (k > 0.5)]).max() < 0.01


def test_bins_that_cannot_be_fitted_are_refused_or_remarked_on():
    with pytest.raises(InputError, match="at least 5 bins in s, and there are 4"):
        bao_derivatives(correlation(counts(), s=S[::15]))
    with pytest.raises(InputError, match="have no s"):
        bao_derivatives(xr.Dataset({"xi": (("mock", "bin"), np.ones((2, 9)))}))
    with warns("no-peak-in-range"):
        bao_derivatives(correlation(counts(), s=S[:20]))
    with warns("no-clustering"):
        bao_derivatives(correlation(counts(b=0), s=WIDE))


def test_the_error_of_alpha_is_the_scatter_of_the_peak_in_boss_mocks(reference):
    table = np.load(next((reference / "boss-mocks").glob("*.npy")))[:, 6:].astype(float)
    s, values = table[0, :, 0], table[..., 1]
    cov = sample_covariance(xr.Dataset({"xi": (("mock", "bin"), values)}, {"s": ("bin", s)}))
    found = parameter_covariance(cov, bao_derivatives(cov))["ideal"][0, 0].item() ** 0.5
    # The mean of the mocks is a template that owes nothing to the model.
    mean = interpolate.CubicSpline(s, values.mean(axis=0))
    own = np.column_stack([s * mean(s, 1), mean(s), s**0, 1 / s, s**-2])
    expected = parameter_covariance(cov, own)["ideal"][0, 0].item() ** 0.5
    assert found == pytest.approx(expected, rel=0.1)
