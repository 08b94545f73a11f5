import numpy as np
import pytest
import xarray as xr
from scipy import interpolate, special

from covflow.catalogs.survey.power_spectrum import Spectrum, default_spectrum
from covflow.errors import InputError
from covflow.pairs.bins import bin_coordinates
from covflow.reduce.continuous.bases import splines
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.sample import sample_covariance
from covflow.reduce.data_vector import join_statistics
from covflow.reduce.inference.bao_derivatives import bao_derivatives, smooth_spectrum
from covflow.reduce.inference.parameters import parameter_covariance
from tests.notes import warns

S, MU = np.arange(40.0, 161, 2), np.linspace(0, 1, 21)
WIDE = S[::3]
TRUTH = {"alpha_parallel": 1.0, "alpha_perp": 1.0, "b": 2.0, "beta": 0.35}


@pytest.fixture(scope="module")
def counts():
    """Exact counts of the model, by a direct sum over k and the remapping of s and μ."""
    k, r, ells = np.arange(0.001, 6, 0.002), np.arange(30.0, 180), range(0, 9, 2)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    smooth = smooth_spectrum(default_spectrum())(k)[:, None]
    damping = np.exp(-np.outer(k**2, 81 * nodes**2 + 4.5**2 * (1 - nodes**2)) / 2)
    power = smooth + (default_spectrum()(k)[:, None] - smooth) * damping
    power /= (1 + np.outer(2 * k, nodes) ** 2 / 2) ** 2
    measure = k**2 * 0.002 / (2 * np.pi**2) * np.exp(-((k / 2.5) ** 4))
    bessel = {ell: special.spherical_jn(ell, np.outer(r, k)) * measure for ell in ells}
    s, mu = np.meshgrid(np.arange(40.125, 160, 0.25), np.arange(0.005, 1, 0.01), indexing="ij")

    def model(**changes):
        parallel, perp, b, beta = (TRUTH | changes).values()
        stretch = np.sqrt(parallel**2 * mu**2 + perp**2 * (1 - mu**2))
        xi = 0
        for ell in ells:
            angular = (1 + beta * nodes**2) ** 2 * special.eval_legendre(ell, nodes) * weights
            pole = (-1) ** (ell // 2) * (ell + 0.5) * bessel[ell] @ power @ angular
            polynomial = special.eval_legendre(ell, parallel * mu / stretch)
            xi = xi + b**2 * interpolate.CubicSpline(r, pole)(s * stretch) * polynomial
        dd, rr = (each.reshape(60, 8, 20, 5).sum(axis=(1, 3)) for each in (s**2 * (1 + xi), s**2))
        return xr.Dataset(
            {
                "dd": (("mock", "s", "mu"), [dd]),
                "dd_norm": ("mock", [1.0]),
                "rr": (("s", "mu"), rr),
                "rr_norm": 1.0,
            },
            bin_coordinates({"s": S, "mu": MU}),
        )

    return model


def difference(counts, names, choices):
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
def test_the_derivatives_are_those_of_the_remapped_model(counts, choices):
    found = bao_derivatives(correlation(counts(), **choices))
    for name in TRUTH:
        assert_close(found.sel(parameter=name), difference(counts, [name], choices))
    assert found.sizes["parameter"] == 4 + 3 * found.sizes["bin"] // 20


@pytest.mark.parametrize(
    "choices", [{"s": WIDE}, {"ells": [0], "s": WIDE}, {"basis": splines((40, 160), 12)}]
)
def test_without_angles_there_is_one_alpha(counts, choices):
    found = bao_derivatives(correlation(counts(), **choices))
    assert found["parameter"].values.tolist() == ["alpha", "b", "a0", "a1", "a2"]
    assert_close(found[:, 0], difference(counts, ["alpha_parallel", "alpha_perp"], choices))
    np.testing.assert_allclose(found.sel(parameter="a0"), 1)


@pytest.mark.parametrize("choices", [{"ells": [0, 2]}, {"mu": 2}])
def test_a_bare_table_needs_only_its_labels(counts, choices):
    xi = correlation(counts(), s=WIDE, **choices)
    bare = xi[["xi"]].drop_vars([name for name in xi.coords if name.endswith(("low", "high"))])
    for found, expected in zip(bao_derivatives(bare).T, bao_derivatives(xi).T, strict=True):
        assert_close(found, expected)


def test_each_part_of_a_joint_statistic_has_its_own_parameters(counts):
    parts = {
        "near": correlation(counts(), s=WIDE, ells=[0, 2]),
        "far": correlation(counts(b=3), s=WIDE),
    }
    found = bao_derivatives(join_statistics(parts))
    assert_close(found.sel(parameter="alpha (far)")[40:], bao_derivatives(parts["far"])[:, 0])
    assert not found.sel(parameter="alpha_perp (near)")[40:].any()


def test_the_fiducial_model_follows_the_mean_and_the_users_spectrum(counts):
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


def test_bins_that_cannot_be_fitted_are_refused_or_remarked_on(counts):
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
