"""Ensembles that are not what they seem."""

import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

from covflow import Catalog, CovflowWarning, InputError
from covflow.analysis.outcome import reduce_folder
from covflow.catalogs.loading import DeferredCatalog
from covflow.catalogs.survey import overlap, pooling
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.reduce.xi.diagnostics import identical_mocks
from tests.notes import codes, note, warns
from tests.workflows import from_files, write_points, write_workflow


def write_mocks(folder, count=6, size=300):
    return [write_points(folder / f"mock_{n}.fits", size, n + 1) for n in range(count)]


def verdict(outcome):
    attrs = outcome.covariance.attrs
    return "" if attrs["usable"] else attrs["verdict"]


def test_a_copy_is_named_in_any_format_order_and_precision(tmp_path, run):
    mocks = write_mocks(tmp_path)
    workflow = write_workflow(tmp_path, mocks=from_files("mock_*"))
    assert "copies" not in codes(run(workflow))
    np.savetxt(tmp_path / "mock_77.txt", mocks[3][::-1], "%.3f", header="x y z")
    outcome = run(workflow)
    assert "mock_3 (mock_3.fits) = mock_77 (mock_77.txt)" in verdict(outcome)
    assert verdict(reduce_folder(outcome.folder)) == verdict(outcome)
    (tmp_path / "mock_77.txt").unlink()
    assert "copies" not in codes(run(workflow))


def test_mocks_without_summaries_are_compared_by_their_files(tmp_path, run):
    write_mocks(tmp_path, 3)
    shutil.copy(tmp_path / "mock_1.fits", tmp_path / "mock_9.fits")
    folder = run(write_workflow(tmp_path, mocks=from_files("mock_*"))).folder
    (tmp_path / "runs/work/summaries.json").unlink()
    assert "mock_1 = mock_9" in verdict(reduce_folder(folder))


def test_a_part_that_is_there_twice_is_named(tmp_path, run):
    for mock in range(3):
        for part in "ab":
            write_points(tmp_path / f"{mock}/{part}.fits", 150, 10 * mock + ord(part))
    shutil.copy(tmp_path / "0/a.fits", tmp_path / "2/b.fits")
    shutil.copy(tmp_path / "1/a.fits", tmp_path / "1/b.fits")
    said = " ".join(run(write_workflow(tmp_path, mocks=from_files("{mock}/*.fits"))).warnings)
    assert "0 (a.fits) = 2 (b.fits)" in said
    assert f"{tmp_path}/1/a.fits and {tmp_path}/1/b.fits hold the same points" in said


def test_a_random_file_that_is_pooled_twice_is_named(tmp_path, run):
    for name, seed in (("a", 1), ("b", 2), ("c", 1)):
        write_points(tmp_path / f"ran_{name}.fits", 3000, seed)
    with warns("repeated-files", naming="ran_c.fits"):
        outcome = run(write_workflow(tmp_path, randoms={"files": "ran_*.fits"}))
    assert "hold the same points" in verdict(outcome)


def test_only_random_files_that_may_be_copies_are_converted_whole(monkeypatch):
    rng = np.random.default_rng(2)
    one, other = rng.uniform([0, -20, 0.4], [40, 20, 0.7], (2, 5000, 3))
    files = {
        "one": one,
        "other": other,
        "rounded copy": rng.permutation(one).round(5),
        "other redshifts": np.column_stack([one[:, :2], other[:, 2]]),
    }
    randoms = DeferredCatalog(list(np.concatenate([*files.values()]).T), Cosmology(omega_m=0.3))
    randoms.weights, randoms.bitweights, randoms.properties = None, None, {}
    randoms.rows_by_file = dict.fromkeys(files, 5000)
    converted, signature = [], pooling._signature
    monkeypatch.setattr(
        pooling, "_signature", lambda *given: converted.append(given[1].start) or signature(*given)
    )
    (note,) = pooling.repeated_files(randoms)
    assert note.text.startswith("one and rounded copy hold")
    assert converted == [0, 10_000, 15_000]


def test_identical_tables_of_xi_are_named_unless_chance_explains_them():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(30, 8))
    values[20] = values[4]
    assert "4 = 20" in identical_mocks(xr.Dataset({"xi": (("mock", "bin"), values)}))[0].text
    counts = rng.poisson(3, (30, 2)) / 3 - 1
    assert len(np.unique(counts, axis=0)) < 30
    assert not identical_mocks(xr.Dataset({"xi": (("mock", "bin"), counts)}))


@pytest.mark.parametrize("is_copy", [False, True])
def test_the_observed_catalogue_among_the_mocks_is_named(tmp_path, run, is_copy):
    write_mocks(tmp_path, 3)
    shutil.copy(tmp_path / "mock_2.fits", tmp_path / "data.fits")
    observed = {"files": "data.fits" if is_copy else "mock_2.fits", "subsets": 2}
    with warnings.catch_warnings(record=True, action="always") as early:
        outcome = run(write_workflow(tmp_path, mocks=from_files("mock_*"), observed=observed))
    assert len(early) == (not is_copy)
    assert sum("the mock mock_2" in each for each in outcome.warnings) == 1


def test_every_mock_is_compared_with_its_randoms_and_with_the_others(tmp_path, run):
    write_mocks(tmp_path, 14, size=1000)
    rng = np.random.default_rng(0)
    for number, points in (
        (11, rng.random((1000, 3)) * 100 + [30, 0, 0]),
        (12, rng.random((1000, 3)) * 70),
        (13, rng.random((500, 3)) * 100),
    ):
        Table(points, names=list("xyz")).write(tmp_path / f"mock_{number}.fits", overwrite=True)
    outcome = run(write_workflow(tmp_path, mocks=from_files("mock_*")))
    assert "2 of 14 catalogues do not match their randoms" in verdict(outcome)
    assert "mock_11, mock_12." in verdict(outcome)
    assert ": mock_13 (500)." in note(outcome, "odd-sizes")


@pytest.mark.parametrize("seed", range(12))
def test_the_glance_misses_nothing_that_the_whole_comparison_finds(seed):
    rng = np.random.default_rng(seed)
    mock, randoms = rng.random((2, 4000, 3)) * 100 + 200
    axis = rng.integers(3)
    faulty = [
        mock + np.eye(3)[axis] * rng.uniform(15, 40),
        mock * rng.choice([0.7, 1.4]),
        mock[mock[:, axis] > 200 + rng.uniform(25, 60)],
    ][seed % 3]
    assert overlap.mismatches(Catalog(faulty), Catalog(randoms))
    assert not overlap.look_alike(Catalog(faulty), Catalog(randoms[: overlap.GLANCE]))
    assert overlap.look_alike(Catalog(mock), Catalog(randoms[: overlap.GLANCE]))


def write_parts(folder, parts):
    rng = np.random.default_rng(1)
    for mock, count in enumerate(parts):
        for part in range(count):
            path = folder / f"pinocchio.r{mock}.catalog.out.{part}"
            np.savetxt(path, rng.random((60, 3)) * 100, header="x y z")
    return write_workflow(folder, mocks=from_files("pinocchio.{mock}.catalog.out"))


@pytest.mark.parametrize("parts", [3, 1])
def test_a_mock_that_lacks_its_last_parts_is_named_before_counting(tmp_path, run, command, parts):
    workflow = write_parts(tmp_path, [4, 4, parts, 4])
    with pytest.raises(InputError, match=rf"parts are missing.*r2 \({parts}, up to"):
        run(workflow)
    status, text = command("plan", workflow)
    assert (status, "r2" in text) == (2, True)
    assert not (tmp_path / "runs").exists()


def test_first_parts_with_no_others_are_warned_of(tmp_path, run):
    with pytest.warns(CovflowWarning, match="a first part, with no other"):
        assert "a first part" in " ".join(run(write_parts(tmp_path, [1, 1])).warnings)


def test_copies_of_one_small_random_file_are_warned_of(tmp_path, run):
    write_mocks(tmp_path, 3)
    for mock, seed in enumerate([7, 8, 7]):
        write_points(tmp_path / f"own_{mock}.fits", 1200, seed)
    keys = {"mocks": from_files("mock_{mock}.fits"), "randoms": {"files": "own_{mock}.fits"}}
    assert "mocks 0, 2 have the same randoms" in " ".join(
        run(write_workflow(tmp_path, **keys)).warnings
    )


def test_pooled_populations_are_not_taken_for_caps():
    rng = np.random.default_rng(1)
    centrals = rng.random((20_000, 3)) * 500
    satellites = centrals[rng.integers(1000, size=5000)] + rng.normal(size=(5000, 3))
    mock = Catalog(np.vstack([centrals, satellites]))
    mock.rows_by_file = {"centrals": 20_000, "satellites": 5000}
    assert not pooling.unequal_densities(mock, Catalog(rng.random((50_000, 3)) * 500))
