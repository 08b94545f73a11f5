import json
import math
import re
import warnings

import numpy as np
import pytest
import xarray as xr

from covflow.analysis import reduction
from covflow.analysis.reduction import check_data_vector, check_reduction, reduce_run
from covflow.catalogs.survey.power_spectrum import default_spectrum, kaiser_multipoles
from covflow.errors import InputError
from covflow.pairs.bins import Bins
from covflow.reduce.correlation import correlation
from covflow.reduce.covariance.covcov import covcov
from covflow.reduce.covariance.lc import lc_covariance
from covflow.report.findings import RunFacts
from covflow.store.results import open_covariance, write_results
from covflow.workflow.reduce_settings import Projection, ReduceSettings
from tests.notes import codes, note
from tests.synthetic import MU, S, gaussian_xi, poisson_counts

BINS = Bins(s=S, mu=MU)
SECONDS = {"load": 0.5, "dd": 1.0, "subset": 3.0}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Reduce without the report, which has tests of its own, and write only into a `folder`."""
    monkeypatch.setattr(reduction, "render_report", lambda *arguments: "")

    def run(data, folder="", seconds=SECONDS, observed=None, facts=None, **keys):
        monkeypatch.setattr(reduction, "write_results", write_results if folder else lambda *_: [])
        settings = ReduceSettings.parse(keys)
        statistics = data if isinstance(data, dict) else {"main": (data, settings.projection)}
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            facts = facts or RunFacts(seconds=seconds)
            observed = None if observed is None else {"main": observed}
            return reduce_run(
                str(tmp_path / folder), statistics, settings, facts, observed=observed
            )

    return run


@pytest.fixture
def derivatives(tmp_path):
    path = tmp_path / "derivatives.txt"
    np.savetxt(path, np.column_stack([np.ones(8), np.linspace(-1, 1, 8)]), header="offset slope")
    return str(path)


def test_every_analysis_is_stored_beside_the_covariance(run, tmp_path, derivatives):
    run(poisson_counts(mocks=900, seed=1), "other", ells=[0])
    counts = poisson_counts(mocks=1500)
    result = run(
        counts,
        "run",
        ells=[0],
        reference=str(tmp_path / "other"),
        derivatives=derivatives,
        draws=50,
        target_inflation=1.02,
        mock_cost=100,
    )
    assert result.notes == []
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(tmp_path / "run" / "covariance.zarr").load()
    expected = lc_covariance(correlation(counts, ells=[0]))
    np.testing.assert_array_equal(stored["cov"], expected["cov"])
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "run" / "covariance.txt"), expected["cov"])
    np.testing.assert_array_equal(stored["covcov_diagonal"], covcov(expected))
    np.testing.assert_allclose(
        stored["precision"].values @ stored["cov"].values, np.eye(8), atol=1e-9
    )
    keys = ("method", "n_mocks", "n_subsets", "m_a", "m", "repair", "format_version")
    assert [stored.attrs[key] for key in keys] == ["lc", 1500, 2, 1, 50, "none", 1]
    # For Poisson counts A = 1 and B = 3, so χ₂² = (2.5² + 0.48² × 3²) / 1.06² × (1 + 1 / bins).
    assert stored["accuracy"].item() == pytest.approx(math.sqrt(7.41 * 9 / 8 / 1499), rel=0.1)
    assert stored["efficiency_cost"].sel(efficiency_m=50).values.tolist() == [151.5, 7.5]
    assert stored["parameter"].values.tolist() == ["offset", "slope"]
    assert (stored["parameters_inflation"] > 1).all()
    assert stored["recommendation_inflation"][0] <= 1.02
    assert stored["whitening_p_value"] > 1e-3
    assert stored["convergence_measured"].notnull().all()
    assert stored["held_out_chi2"] == pytest.approx(1, abs=0.1)
    weights = stored["derivatives"].values
    fisher = weights.T @ np.linalg.solve(stored["cov"].values, weights)
    np.testing.assert_allclose(stored["quoted_error"] ** 2, np.diag(np.linalg.inv(fisher)))
    assert stored["xi"].sel(mock="mock7").shape == (8,)
    assert [line.split(":")[0] for line in result.lines] == [
        "LC covariance of multipoles 0 in 8 bins, from 1,500 mocks with 2 random subsets of size "
        "1, for M = 50 randoms per galaxy.",
        "Usable",
        "Accuracy",
        "Inflation",
        "Gain of LC (Linear Construction)",
        "Against the reference",
        "Recommendation",
    ]
    np.testing.assert_array_equal(covcov(open_covariance(tmp_path / "run")), covcov(expected))


@pytest.mark.parametrize(
    ("subsets", "keys", "method", "m", "warned"),
    [
        (2, {"m": "inf"}, "lc", math.inf, False),
        (2, {"m": 2}, "sample", 2, False),
        (2, {"method": "sample"}, "sample", 2, False),
        (1, {}, "sample", 1, True),
        (0, {}, "sample", None, False),
    ],
)
def test_the_method_follows_the_subsets(run, subsets, keys, method, m, warned):
    result = run(poisson_counts(mocks=15, subsets=subsets), s=[0, 40], **keys)
    assert (result.dataset.attrs["method"], result.dataset.attrs.get("m")) == (method, m)
    assert ("other-m" in codes(result)) == warned
    assert ReduceSettings.parse(json.loads(result.dataset.attrs["settings"])).m == float(
        keys.get("m", 50)
    )


@pytest.mark.parametrize(
    ("edges", "keys", "size"),
    [
        ({"s": S, "mu": MU}, {}, 24),
        ({"s": S, "mu": MU}, {"ells": []}, 8),
        ({"s": S, "mu": MU}, {"mu": 2}, 16),
        ({"s": S, "mu": [0, 0.5, 1]}, {}, 16),
        ({"s": S, "mu": [0, 0.4, 0.8]}, {}, 8),
        ({"s": S}, {"s": {"start": 10, "stop": 40, "step": 10}}, 3),
        ({"rp": S, "pi": S}, {}, 8),
        ({"rp": S, "pi": S}, {"pi": [0, 10, 20]}, 16),
    ],
)
def test_the_default_statistic(edges, keys, size):
    settings = ReduceSettings.parse(keys)
    assert check_reduction(settings, settings.projection, Bins(**edges), 2) == size


def test_one_mock_gives_xi_and_clears_an_earlier_covariance(run, tmp_path):
    run(poisson_counts(mocks=3), "run")
    result = run(poisson_counts(mocks=1), "run")
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == ["report.html", "xi.txt"]
    assert "a covariance needs more" in result.lines[1]
    assert np.isfinite(np.loadtxt(tmp_path / "run" / "xi.txt")).all()


def test_fewer_mocks_than_bins_give_a_covariance_but_no_inverse(run, derivatives):
    result = run(poisson_counts(mocks=5, subsets=0), ells=[0], derivatives=derivatives)
    assert "cov" in result.dataset
    assert "precision" not in result.dataset
    assert "needs about 130 mocks" in " ".join(result.lines)
    assert "no-parameter" in codes(result)


def test_a_barely_invertible_covariance_is_not_called_plainly_usable(run):
    result = run(poisson_counts(mocks=12, subsets=0), ells=[0])
    assert result.lines[1].startswith("Not usable")
    assert "needs about 130 mocks to be usable in 8 bins" in " ".join(result.lines)


def test_a_reference_that_differs_is_reported(run, tmp_path):
    run(poisson_counts(mocks=400, pairs=4e4, seed=1), "other", ells=[0], m=20)
    result = run(poisson_counts(mocks=400), ells=[0], reference=str(tmp_path / "other"))
    assert "M = 20" in note(result, "reference-other-m")
    assert "unlike-reference" in codes(result)


def test_a_repair_is_asked_for_and_recorded(run):
    counts = poisson_counts(mocks=60)
    plain, repaired = run(counts).dataset, run(counts, repair="shrink").dataset
    assert not plain["positive_definite"]
    assert "precision" not in plain
    assert repaired.attrs["repair"] == "shrink"
    assert np.linalg.eigvalsh(repaired["precision"]).min() > 0
    np.testing.assert_array_equal(repaired["cov"], plain["cov"])


def test_a_sample_covariance_gets_its_corrections(run):
    counts = poisson_counts(mocks=30, subsets=0)
    found = run(counts, ells=[0], correction="hartlap", n_parameters=2).dataset
    assert found["factors_precision_hartlap"].item() == pytest.approx(20 / 29)
    np.testing.assert_allclose(found["precision"], np.linalg.inv(found["cov"]) * 20 / 29)


def test_empty_bins_are_explained_once_and_the_rest_is_written(run):
    counts = poisson_counts()
    counts["rr"][2, :, 0] = 0
    counts["dd_norm"][4] = np.nan
    result = run(counts)
    assert codes(result).count("undefined-xi") == 1
    assert "1 of 6" in note(result, "incomplete-mocks")
    assert result.lines[1].startswith("Not usable")
    assert np.isnan(np.diag(result.dataset["cov"])).sum() == 3


def test_counts_and_a_ready_table_make_a_joint_covariance(run, tmp_path):
    table = gaussian_xi(np.eye(2), np.eye(2), mocks=6)
    run({"a": (poisson_counts(), Projection(ells=(0,))), "b\n#": (table, Projection())}, "run")
    assert (
        open_covariance(tmp_path / "run")["statistic"].values.tolist() == ["a"] * 8 + ["b\n#"] * 2
    )
    assert np.loadtxt(tmp_path / "run" / "xi.txt")[:, 0].tolist() == [0] * 8 + [1] * 2
    with pytest.raises(InputError, match="have no ell"):
        run(table, ells=[0])


def test_more_multipoles_than_mu_bins_are_named_as_the_cause(run):
    result = run(poisson_counts(), ells=[0, 2, 4], mu=2)
    assert "too-few-mu-bins" in codes(result)


@pytest.mark.parametrize(
    ("keys", "subsets", "message"),
    [
        ({"m": 0}, 2, 'm: should be a number above 0 or "inf"'),
        ({"m": True}, 2, "m: should be a number"),
        ({"ell": [0]}, 2, "Did you mean 'ells'"),
        ({"s": [0, 7]}, 2, "nearest are 5 and 10"),
        ({"method": "lc"}, 1, "at least 2 random subsets"),
        ({"target_accuracy": 0.1}, 0, "at least 2 random subsets"),
        ({"correction": "hartlap"}, 2, "for a sample covariance"),
        ({"repair": "clip"}, 1, "for an LC covariance"),
        ({"method": "fitted", "correction": "hartlap"}, 0, "far less noisy"),
        ({"method": "jackknife"}, 2, r"Add \[jackknife\]"),
        ({"fit": "bao", "s": [0, 20, 40]}, 2, "at least 5 bins in s"),
        ({"fit": "bao", "derivatives": "table.txt"}, 2, "one of the two"),
        ({"spectrum": "pk.txt"}, 2, "spectrum needs fit"),
        ({"fit": "bao", "spectrum": "/no/such/pk.txt"}, 2, "pk.txt"),
        ({"draws": 100}, 2, "draws needs derivatives"),
        ({"mock_cost": 100}, 2, "mock_cost needs target"),
        ({"derivatives": "/no/such/table.txt"}, 2, "table.txt"),
        ({"reference": "/no/such/run"}, 2, "no covariance.zarr"),
    ],
)
def test_impossible_choices_are_refused_before_counting(keys, subsets, message):
    def check():
        settings = ReduceSettings.parse(keys)
        check_reduction(settings, settings.projection, BINS, subsets)

    with pytest.raises(InputError, match=message):
        check()


def test_sizes_are_checked_before_counting(run, tmp_path, derivatives):
    settings = ReduceSettings(derivatives=derivatives)
    with pytest.raises(InputError, match="has 8 bins, but the statistic has 24"):
        check_reduction(settings, Projection(), BINS, 2)
    with pytest.raises(InputError, match="has 8 bins, but the statistic has 4"):
        check_data_vector(settings, 4)
    fine = Bins(s=np.arange(201), mu=np.linspace(0, 1, 101))
    with pytest.raises(InputError, match="20,000 bins"):
        check_reduction(ReduceSettings(), Projection(mu=100), fine, 2)
    with pytest.raises(InputError, match="has 8 bins"):
        run(poisson_counts(), "run", derivatives=derivatives)
    assert not (tmp_path / "run").exists()


def test_every_key_has_one_line_of_help():
    for field in ReduceSettings.model_fields.values():
        assert len(field.description.splitlines()) == 1


def test_an_imported_table_is_cut_and_keeps_its_redshift(run):
    table = correlation(poisson_counts(mocks=30), ells=[0, 2])[["xi"]].drop_attrs()
    found = run(table.assign_attrs(z_eff=0.6), ells=[2], s=[10, 30]).dataset
    np.testing.assert_allclose(found["cov"], np.cov(table["xi"][:, 10:14].T))
    assert found["z_eff"].values.tolist() == [0.6] * 4


def test_a_change_takes_the_place_of_the_keys_that_it_contradicts():
    written = {"fit": "bao", "spectrum": "pk.txt", "method": "fitted"}
    assert ReduceSettings.changed(written, {"derivatives": "mine.txt"}).fit is None
    assert ReduceSettings.changed(written, {"fit": "none"}).spectrum is None
    assert ReduceSettings.changed(written, {"repair": "clip"}).method is None
    assert ReduceSettings.changed({"repair": "clip"}, {"method": "fitted"}).repair is None


@pytest.mark.parametrize(
    ("keys", "edges", "counted", "message"),
    [
        ({"method": "fitted"}, {"rp": S, "pi": S}, {}, "bins are in rp"),
        ({"method": "fitted"}, {"s": S}, {"mocks": 9}, "at least 10 mocks"),
        ({"fit": "bao"}, {"theta": S}, {}, "have no s"),
        ({"correction": "hartlap"}, {"s": S}, {"mocks": 1, "has_jackknife": True}, "jackknife"),
    ],
)
def test_what_a_method_cannot_serve_is_refused_before_counting(keys, edges, counted, message):
    settings = ReduceSettings.parse(keys)
    with pytest.raises(InputError, match=message):
        check_reduction(settings, settings.projection, Bins(**edges), 2, **counted)


def clustered_counts(**options):
    edges = np.arange(40.0, 141, 10)
    s = (edges[1:] + edges[:-1])[:, None] / 2
    poles = kaiser_multipoles(default_spectrum(), s, [0, 2], bias=2, growth_rate=0.7)
    xi = poles[0] + poles[1] * (3 * ((MU[1:] + MU[:-1]) / 2) ** 2 - 1) / 2
    return poisson_counts({"s": edges, "mu": MU}, pairs=300 * s**2, xi=xi, **options)


def test_few_mocks_serve_a_bao_fit_with_the_fitted_method(run):
    result = run(clustered_counts(mocks=100), "run", ells=[0, 2], method="fitted", fit="bao")
    found, text = result.dataset, "\n".join(result.lines)
    assert (found.attrs["method"], found.attrs["usable"], result.notes) == ("fitted", 1, [])
    # The mocks have shot noise alone, which is known.
    pairs = 300 * found["s"].values ** 2 * 10
    variance = (2 * found["ell"].values + 1) * (1 + 2 / 50) / pairs
    weights = found["derivatives"].values
    expected = np.sqrt(np.diag(np.linalg.inv(weights.T / variance @ weights)))
    np.testing.assert_allclose(found["quoted_error"][:2], expected[:2], rtol=0.15)
    assert f"alpha_perp {found['quoted_error'][1].item():.4f}" in text
    assert f"of alpha_parallel by {found['parameters_inflation'][0].item() - 1:.1%}" in text
    assert "Advice" not in text


def test_a_key_of_the_workflow_does_not_cost_the_covariance_but_a_choice_is_refused(run):
    counts, keys = poisson_counts(mocks=5), {"method": "fitted", "fit": "bao", "s": [0, 20, 40]}
    result = run(counts, **keys)
    assert result.dataset.attrs["method"] == "lc"
    assert {"method-left-out", "fit-left-out"} <= set(codes(result))
    for key in ("method", "fit"):
        with pytest.raises(InputError, match="needs at least"):
            run(counts, facts=RunFacts(choices={key: keys[key]}), **keys)


def test_a_sample_covariance_for_other_randoms_gets_one_warning_and_is_not_usable(run):
    real, keys = poisson_counts(mocks=1, subsets=50), {"s": [0, 40], "ells": [0], "m": 50}
    result = run(poisson_counts(mocks=400), observed=real, method="sample", **keys)
    assert codes(result) == ["other-m"]
    assert result.lines[-1].endswith(" --m 50 --method fitted")
    ratio = float(re.search(r"Not usable.*about (.*) times", result.lines[1])[1])
    assert ratio == pytest.approx(math.sqrt(2 / 1.04), rel=0.15)
    real = poisson_counts(mocks=1)
    assert run(poisson_counts(mocks=400), observed=real, method="sample", **keys).notes == []


def test_only_one_number_of_mocks_is_asked_for(run, derivatives):
    result = run(poisson_counts(mocks=130), ells=[0], derivatives=derivatives, draws=200)
    text = " ".join(result.lines + result.dataset.attrs["warnings"])
    assert len(set(re.findall(r"([\d,]+) mocks", text)) - {"130"}) == 1
    assert "by at least" in text
