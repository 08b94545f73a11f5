"""Estimators, the observed catalogue, the predicted B and bases, through a whole reduction."""

import numpy as np
import pytest

from covflow import Bins, Catalog, InputError, open_counts, pair_and_triplet_fractions
from covflow.analysis import reduction
from covflow.analysis.reduction import check_reduction, reduce_run
from covflow.reduce.correlation import correlation
from covflow.report import page
from covflow.report.findings import RunFacts
from covflow.store.results import open_covariance, write_results
from covflow.workflow.reduce_settings import Projection, ReduceSettings
from tests.notes import note
from tests.synthetic import MU, S, poisson_counts
from tests.workflows import write_workflow

FINE = {"s": np.linspace(0, 40, 81)}
SPLINES = {"kind": "splines", "range": [10, 40], "size": 5}


@pytest.fixture
def reduce(tmp_path, monkeypatch):
    """Draws only the plots of ξ and of B, and keeps their axes."""
    from matplotlib.figure import Figure

    def draw(found, *_):
        for title, _, plot in (*page._data_plots(found), *page._plots(found)):
            if title in ("Correlation function", "A and B"):
                reduce.axes.append(Figure().add_subplot())
                plot(reduce.axes[-1])
        return ""

    def reduce(counts, observed=None, *, write=False, **keys):
        monkeypatch.setattr(reduction, "write_results", write_results if write else lambda *_: [])
        settings, reduce.axes = ReduceSettings.parse(keys), []
        statistics = counts if isinstance(counts, dict) else {"a": (counts, settings.projection)}
        return reduce_run(str(tmp_path), statistics, settings, RunFacts(), observed=observed)

    reduce.axes = []
    monkeypatch.setattr(reduction, "render_report", draw)
    return reduce


def test_the_observed_xi_is_stored_and_plotted_with_the_covariance(reduce, tmp_path):
    real = poisson_counts(mocks=1, subsets=50, xi=0.001, seed=5)
    choices = {"ells": [0], "estimator": "hamilton", "poisson_errors": True}
    result = reduce(poisson_counts(mocks=600), {"a": real}, write=True, **choices)
    expected, stored = correlation(real, **choices), open_covariance(tmp_path)
    np.testing.assert_array_equal(stored["observed"], expected["xi"][0])
    assert (stored.attrs["observed_m"], result.notes) == (50, [])
    table = np.loadtxt(tmp_path / "xi.txt")
    assert "mean error observed poisson_error observed_poisson_error\n" in (
        (tmp_path / "xi.txt").read_text()
    )
    np.testing.assert_array_equal(table[:, -3], expected["xi"][0])
    np.testing.assert_allclose(table[:, -2] / table[:, -1], np.sqrt(2.5 / 1.06), rtol=0.01)
    points = reduce.axes[0].containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(points.astype(float), stored["s"] ** 2 * stored["observed"])
    assert "hamilton" in result.lines[0]
    assert "chi2 = " in result.lines[-1]


def test_an_observed_catalogue_at_fault_does_not_cost_the_covariance(reduce):
    mocks, real = poisson_counts({"s": S}, mocks=30), poisson_counts({"s": S}, mocks=1, subsets=9)
    both = dict.fromkeys("ab", (mocks, Projection()))
    result = reduce(both, {"a": real * np.nan, "b": real})
    assert np.isnan(result.dataset["observed"]).values.tolist() == [True] * 8 + [False] * 8
    assert ", a: " in note(result, "no-observed-xi")
    assert "M = 9" in note(result, "other-m")


def test_amplitudes_and_truncated_multipoles_are_reduced(reduce):
    real = {"a": poisson_counts(FINE, mocks=1, subsets=50, xi=0.5)}
    result = reduce(poisson_counts(FINE, mocks=30, xi=0.5), real, basis=SPLINES)
    np.testing.assert_allclose(result.dataset[["mean", "observed"]].to_dataarray(), 0.5, atol=0.05)
    assert "basis amplitudes in 5 bins" in result.lines[0]
    assert reduce.axes[0].get_legend_handles_labels()[1] == ["mocks", "observed"]
    result = reduce(poisson_counts(mocks=30, xi=0.5), ells=[0], s=[10, 20], rp_min=7)
    # At s = 10 the stripe begins at μ = 0.71, so 7 of the 10 cells are left.
    assert result.dataset["mean"].item() == pytest.approx(0.35, abs=0.01)
    assert "truncated at r_p = 7" in result.lines[0]


@pytest.mark.parametrize(
    ("keys", "counted", "message"),
    [
        ({"estimator": "hewett"}, {"terms": ["dd", "rr"]}, "lack dr"),
        ({"estimator": "natural"}, {"terms": ["dd", "ds", "ss", "rr"]}, "shifted"),
        ({"poisson_errors": True}, {"notes": {"weighted": 1}}, "squared_weights"),
        ({"remove_bias": True}, {"notes": {"dilution": 0.1}}, "needs triplets"),
        ({"basis": SPLINES, "ells": [0]}, {}, "ells cannot be applied"),
        ({"basis": SPLINES, "estimator": "hamilton"}, {}, "not linear"),
        ({"s": [0, 40]}, {"components": 3}, "pair by pair"),
        ({"triplets": "nowhere.zarr"}, {}, "to_zarr"),
    ],
)
def test_choices_are_refused_before_any_counting(keys, counted, message):
    settings = ReduceSettings.parse(keys)
    with pytest.raises(InputError, match=message):
        check_reduction(settings, settings.projection, Bins(s=S, mu=MU), 2, **counted)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_b_of_clustered_mocks_is_as_predicted(run, reduce, tmp_path):
    mocks = {"generator": "lognormal", "count": 40, "density": 1e-3, "bias": 2, "sigma8": 0.5}
    mocks |= {"growth_rate": 0.85, "mesh_box": 400, "cell": 12.5}
    bins, box, subsets = {"s": list(range(0, 61, 5)), "mu": 4, "los": "z"}, [150, 150, 100], 11
    tables = {"mocks": mocks, "geometry": {"box": box}, "randoms": {"subsets": subsets}}
    choices = {"ells": [0, 2], "s": [15, 20, 25, 30]}
    outcome = run(write_workflow(tmp_path, **tables, bins=bins, reduce=choices))
    counts = open_counts(outcome.folder).load(scheduler="synchronous")
    randoms = Catalog(np.random.default_rng(1).random((20_000, 3)) * box)
    cells = Bins(s=choices["s"], mu=np.linspace(0, 1, 5), los="z")
    fractions = pair_and_triplet_fractions(randoms, bins=cells)
    fractions.to_zarr(tmp_path / "triplets.zarr")
    with_edges = reduce(counts, **choices, triplets=str(tmp_path / "triplets.zarr"))
    assert "B predicted" in reduce.axes[1].get_legend_handles_labels()[1]
    assert any(line.startswith("Noise of the randoms") for line in with_edges.lines)

    # The scatter between subsets is B without the noise of the galaxies.
    measured = correlation(counts, **choices)["xi_subset"].var("subset", ddof=1)
    error = measured.std("mock") / np.sqrt(mocks["count"])
    for found in (outcome.covariance, with_edges.dataset):
        assert (abs(measured.mean("mock") - found["predicted_B"]) < 4 * error).all()
    poisson = 3 / counts["rr"].sel(s=17.5).sum("mu").mean()
    assert with_edges.dataset["predicted_B"][0] > 1.5 * poisson
