"""The density in the data vector, the scaling to a volume, and how a notebook shows the result."""

import numpy as np
import pytest
import scipy
import xarray as xr

import covflow
from covflow.analysis import reduction
from covflow.catalogs.seeding import random_stream
from covflow.errors import InputError
from covflow.report.notebook import dataset_html

SIDE, MOCKS = 100.0, 12
pytestmark = pytest.mark.filterwarnings("ignore::covflow.errors.CovflowWarning")


def pairs(name, rng):
    """Twins, of which there is a Poisson number, so that n and ξ vary together."""
    centres = rng.random((rng.poisson(300), 3)) * SIDE
    return np.vstack([centres, centres + rng.normal(0, 1, centres.shape)]) % SIDE


def weighted(name, rng):
    points = pairs(name, rng)
    return covflow.Catalog(points, np.full(len(points), 1e-3))


def keys(function=pairs, count=MOCKS):
    return {
        "mocks": {"function": function, "count": count},
        "geometry": {"box": SIDE, "periodic": True},
        "bins": {"s": [0, 3, 8]},
    }


@pytest.fixture(scope="module")
def outcome(client, tmp_path_factory):
    more = {
        "randoms": {"subsets": 2},
        "reduce": {"method": "patches"},
        "jackknife": {"patches": 27},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "render_report", lambda *_: "")
        return covflow.run(keys() | more, client, tmp_path_factory.mktemp("boxes"))


def sizes(count):
    return np.array([len(pairs("", random_stream(1, str(n), "function"))) for n in range(count)])


@pytest.mark.parametrize("method", ["sample", "patches"])
def test_the_density_joins_without_changing_the_rest(method, outcome):
    plain, joint = (
        covflow.analyse(outcome.folder, method=method, density=d) for d in (False, True)
    )
    cov, n = joint["cov"].values, sizes(MOCKS) / SIDE**3
    assert cov[-1, -1] == pytest.approx(n.var(ddof=1), rel=1 / 300, abs=0)  # patches: to 1 / N
    if method == "sample":
        np.testing.assert_allclose(cov, np.cov(plain["xi"].T, n))


def test_patches_find_how_xi_varies_with_the_density(run, tmp_path):
    """The twins make ξ go as 1 / n. That slope is measured between the whole mocks."""
    more = {"reduce": {"method": "patches", "density": True}, "jackknife": {"patches": 27}}
    joint = run(keys() | more, tmp_path).covariance
    cov, mean = joint["cov"].values, joint["mean"].values
    fit = scipy.stats.linregress(*(joint["xi"].values / mean).T[[-1, 0]])
    slope = cov[0, -1] / cov[-1, -1] * mean[-1] / mean[0]
    assert slope == pytest.approx(fit.slope, abs=fit.stderr)
    assert slope == pytest.approx(-1, abs=3 * fit.stderr)


@pytest.mark.parametrize("method", ["patches", "jackknife"])
def test_a_volume_scales_the_covariance_and_not_the_verdict(method, outcome):
    box, survey = (covflow.analyse(outcome.folder, method=method, volume=v) for v in (None, 8e6))
    np.testing.assert_allclose(survey["cov"], box["cov"] / 8, rtol=1e-5)
    np.testing.assert_allclose(survey["mean"], box["mean"])
    assert survey.attrs["verdict"] == box.attrs["verdict"]
    assert (survey.attrs["volume"], survey.attrs["box_volume"]) == (8e6, SIDE**3)


def test_weights_are_summed_and_a_fixed_density_is_refused(run, tmp_path):
    found = run(keys(weighted, 3) | {"reduce": {"density": True}}, tmp_path / "a").covariance
    np.testing.assert_allclose(found["xi"][:, -1] * SIDE**3, 1e-3 * sizes(3), rtol=1 / 500)
    fixed = run(keys() | {"mocks": {"generator": "poisson", "count": 3, "density": 3e-4}}, tmp_path)
    with pytest.raises(InputError, match="the same density"):
        covflow.analyse(fixed.folder, density=True)


@pytest.mark.parametrize("key", [{"density": True}, {"volume": 1e9}])
def test_a_table_has_neither_galaxies_nor_a_volume(key):
    with pytest.raises(InputError, match=f"^{next(iter(key))} "):
        covflow.analyse(xr.Dataset({"xi": (("mock", "bin"), np.eye(3))}), **key)


def test_a_notebook_shows_the_verdict_of_whole_results_only(outcome):
    results = outcome.covariance.assign_attrs(warnings=["<script>"])
    for page in (outcome._repr_html_(), dataset_html(results)):
        assert f"<b>{results.attrs['verdict'].partition(':')[0]}</b>" in page
        assert page.count("<img") == 2
        assert f"{results['cov'].values[1, 1] ** 0.5:.4g}" in page
        assert "<script>" not in page
    assert "<img" not in dataset_html(results.isel(bin=[0], bin2=[0]))
