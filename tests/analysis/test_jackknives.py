import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from covflow.errors import InputError
from covflow.report import checks
from covflow.report.findings import RunFacts
from tests.analysis.test_reduction import run  # noqa: F401
from tests.notes import codes, note

# ruff: noqa: F811

PATCHES = 12


def cut_xi(mocks, cut, bins=4):
    """ξ is the mean over independent patches, for which the jackknife is exact: 1 + 1 / M."""
    rng = np.random.default_rng(3)
    shape = mocks, PATCHES, 2, bins
    each = (rng.normal(size=(mocks, PATCHES, 1, bins)) + rng.normal(size=shape)) * PATCHES**0.5
    left_out = (each.sum(axis=1, keepdims=True) - each)[:cut] / (PATCHES - 1)
    variables = {
        "xi": (("mock", "bin"), each.mean(axis=(1, 2))),
        "xi_subset": (("mock", "subset", "bin"), each.mean(axis=1)),
        "xi_jackknife": (("cut_mock", "patch", "bin"), left_out.mean(axis=2)),
        "xi_jackknife_subset": (("cut_mock", "patch", "subset", "bin"), left_out),
    }
    low = 10.0 * np.arange(1, bins + 1)
    labels = {"s": ("bin", low + 5), "s_low": ("bin", low), "s_high": ("bin", low + 10)}
    return xr.Dataset(variables, labels, {"m_a": 1.0})


def test_the_jackknife_of_cut_mocks_is_stored_and_compared_with_their_covariance(run):
    result = run(cut_xi(2000, 200), m=10)
    found = result.dataset
    assert found.attrs["method"] == "lc"
    np.testing.assert_allclose(found["jackknife_mocks"], 1.1 * np.eye(4), atol=0.15)
    ratio = np.diag(found["jackknife_mocks"]) / np.diag(found["cov"])
    np.testing.assert_allclose(found["jackknife_mocks_ratio"], ratio)
    median = f"{np.median(np.sqrt(ratio)):.2f}"
    assert any(f"cut mocks: its error bars are {median} times" in line for line in result.lines)


def test_a_single_catalogue_takes_its_jackknife_and_is_not_called_usable(run):
    xi = cut_xi(1, 1)
    result = run(xi, observed=xi, m=2)
    expected = (PATCHES - 1) * np.cov(xi["xi_jackknife"][0].T, bias=True)
    np.testing.assert_allclose(result.dataset["cov"], expected)
    np.testing.assert_allclose(result.dataset["jackknife_observed"], expected)
    np.testing.assert_array_equal(result.dataset["observed"], xi["xi"][0])
    assert "from 12 patches of the observed catalogue" in result.lines[0]
    assert (result.dataset.attrs["usable"], result.notes) == (0, [])
    assert result.dataset.attrs["verdict_code"] == "untested"
    with pytest.raises(InputError, match="not independent mocks"):
        run(xi, observed=xi, correction="hartlap")


def test_a_single_catalogue_measured_with_other_randoms_is_warned_of(run):
    result = run(cut_xi(1, 1), m=50)
    assert codes(result) == ["other-m"]
    assert "M = 2" in note(result, "other-m")


def test_more_bins_than_patches_get_a_command_for_fewer(run):
    result = run(cut_xi(1, 1, bins=20), facts=RunFacts(arguments=["here"]), m=2)
    assert result.dataset.attrs["verdict_code"] == "no-inverse"
    assert result.lines[-1] == "  covflow reduce here --s 10:210:50"


def test_patches_across_ra_zero_are_drawn_in_one_piece():
    ra = np.radians(np.linspace(-20, 20, 50))
    points = np.column_stack([np.cos(ra), np.sin(ra), 0 * ra, np.arange(50) // 10])
    ax = Figure().add_subplot()
    checks.plot_patches({"SGC": points}, True, ax)
    assert np.ptp(ax.collections[0].get_offsets()[:, 0]) == pytest.approx(40)
    assert len(np.unique(ax.collections[0].get_facecolors(), axis=0)) == 5
