import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import covflow
from covflow.store.results import write_results
from tests.exchange.foreign import stored_xi
from tests.notes import warns
from tests.workflows import write_points, write_workflow


def test_repeated_observations_are_named_in_the_files(succeed, tmp_path):
    values = np.random.default_rng(1).normal(size=(12, 2))
    xi = xr.Dataset({"xi": (("mock", "bin"), values)}, {"mock": range(12)})
    xi.coords["parent"] = "mock", np.repeat(list("abcdef"), 2)
    write_results("out", covflow.sample_covariance(xi), "")
    succeed("export out c.fits")
    assert [fits.getval("c.fits", key) for key in ("NMOCKS", "NOBS")] == [6, 12]
    assert "observations (not independent) = 12" in (tmp_path / "out/covariance.txt").read_text()


def read_export(name):
    """What a file holds, under the names of the results."""
    if name.endswith(".txt"):
        with open(name) as file:
            keys = dict(line[2:-1].split(" = ", 1) for line in file if " = " in line)
        return {
            k: json.loads(v) if v[0] in "[01" and k != "covflow_version" else v
            for k, v in keys.items()
        }
    if name.endswith(".npz"):
        return dict(np.load(name))
    if name.endswith(".nc"):
        with xr.open_dataset(name) as file:
            return {key: each.values for key, each in file.items()} | file.attrs
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            return {k: v[()] for k, v in file.items() if k != "observable"} | dict(file.attrs)
    with fits.open(name, memmap=False) as parts:
        found = {key.lower(): value for key, value in parts[0].header.items()}
        found |= {key.lower(): parts["BINS"].data[key] for key in parts["BINS"].columns.names}
        found["correction"] = found.get("correct")
        return found | {part.name.lower(): part.data for part in parts[2:]}


@pytest.mark.parametrize("mocks", [300, 3])
def test_every_format_holds_what_a_fit_needs(succeed, mocks):
    values = np.random.default_rng(1).normal(size=(mocks, 4))
    np.save("all.npy", np.dstack([np.broadcast_to([10, 20, 30, 40], values.shape), values]))
    succeed("import xi all.npy --ells 0 --output out")
    succeed("reduce out" + " --correction hartlap" * (mocks > 3))
    observed = [0.1, 1 / 3, np.nan, 4]
    results = covflow.open_covariance("out")
    write_results("out", results.assign(observed=("bin", observed), z_eff=("bin", [0.8] * 4)), "")
    for options in ("c.txt", "c.npz", "c.fits", "c.nc", "c.h5", "e.fits --format euclid"):
        printed = succeed(f"export out {options}")
        found = read_export(options.split()[0])
        np.testing.assert_array_equal(found["observed"], observed)
        np.testing.assert_array_equal(found["z_eff"], [0.8] * 4)
        assert found["usable"] == (mocks > 3)
        assert str(found["verdict"]).replace("+-", "±") == results.attrs["verdict"]
        assert ("Warning: Not usable" in printed) == ("warning" in found) == (mocks == 3)
        if mocks == 3:
            assert "precision" not in found
        else:
            assert found["correction"] == "hartlap"
            inverse = np.linalg.inv(np.cov(values, rowvar=False))
            np.testing.assert_allclose(found["precision"], 294 / 299 * inverse)
    assert np.loadtxt("c.txt").shape == (4, 2 + 1 + 4)


def test_what_format_1_stored_is_exported_with_a_verdict(succeed):
    shutil.copytree(Path(__file__).parents[1] / "store/fixtures/format-1/loose", "old")
    assert "Not usable" in succeed("export old c.npz")
    found = read_export("c.npz")
    np.testing.assert_array_equal(found["cov"], covflow.open_covariance("old")["cov"])
    assert not found["usable"]

    xi = np.random.default_rng(1).normal(size=(9, 2))
    np.savez("imported_xi.npz", format_version=1, xi=xi, mock=list("abcdefghi"), s=[10, 20])
    succeed("reduce .")
    np.testing.assert_allclose(covflow.open_covariance(".")["cov"], np.cov(xi, rowvar=False))


def test_python_writes_what_the_command_does(succeed, run, tmp_path):
    cosmology = {"name": "Planck18"}
    results = run(write_workflow(tmp_path, cosmology=cosmology), "out").covariance
    for name, format in (("c.txt", None), ("c.h5", None), ("c.fits", "euclid")):
        succeed(f"export out {name}" + " --format euclid" * bool(format))
        for source in (results, covflow.open_covariance("out"), tmp_path / "out"):
            with warns("not-usable", *["unknown-cosmology", "lacking-multipoles"] * bool(format)):
                covflow.export(source, tmp_path / f"own-{name}", format, overwrite=True)
            ours, theirs = read_export(f"own-{name}"), read_export(name)
            for key in theirs.keys() - {"checksum", "datasum"}:
                np.testing.assert_equal(*(np.array(each[key]).tolist() for each in (ours, theirs)))
    assert fits.getval("own-c.fits", "H0", 1) == 67.66
    for source, path, message in (
        (results, "c.txt", "exists already"),
        (results[["xi"]], "d.txt", "no results"),
        (results.isel(bin=[0]), "d.txt", "cut out"),
        (results.isel(bin=[0], bin2=[0]), "d.txt", "cut out"),
    ):
        with pytest.raises(covflow.InputError, match=message):
            covflow.export(source, path)


def test_the_observed_catalogue(succeed, refuse, run, tmp_path):
    write_points(tmp_path / "data.fits", 400, 1)
    run(write_workflow(tmp_path, observed={"files": "data.fits", "subsets": 3}), "out")
    for program, extension in (("pycorr", "npy"), ("lsstypes", "h5")):
        assert "observed catalogue" in succeed(f"export out data.{extension} --mock observed")
        succeed(f"import {program} data.{extension} --output {program}")
        xi = covflow.correlation(covflow.open_counts(program), ells=[0])["xi"].sel(mock="observed")
        np.testing.assert_allclose(xi, covflow.open_covariance("out")["observed"], atol=1e-12)
    run(write_workflow(tmp_path), "out")
    refuse("export out other.h5 --mock observed", "no observed catalogue")


def test_every_format_holds_the_same(succeed, refuse, run, tmp_path):
    statistics = {
        "poles": {},
        "wp": {"bins": {"rp": [5, 20, 40], "pi": [0, 30], "los": "z"}, "reduce": {}},
    }
    run(write_workflow(tmp_path, statistics=statistics, reduce={"m": "inf"}), "out")
    stored = covflow.open_covariance("out")
    for name in ("c.txt", "c.npz", "c.fits", "c.nc"):
        assert "lc covariance of 6 mocks in 5 bins" in succeed(f"export out {name}")

    text = np.loadtxt("c.txt")
    np.testing.assert_array_equal(text[:, -6:], np.c_[stored["mean"], stored["cov"]])
    header = (tmp_path / "c.txt").read_text()
    assert "# n_mocks = 6\n" in header
    assert "# statistic ell s s_low s_high rp rp_low rp_high pi_max mean cov_0 " in header
    with (
        np.load("c.npz") as npz,
        fits.open("c.fits", checksum=True) as hdus,
        xr.open_dataset("c.nc") as nc,
    ):
        for name in ("mean", "statistic", "ell", "s", "s_low", "rp"):
            for values in (npz[name], hdus["BINS"].data[name], nc[name].values):
                np.testing.assert_equal(values.tolist(), stored[name].values.tolist())
        for values in (npz["cov"], hdus["COV"].data, nc["cov"]):
            np.testing.assert_array_equal(values, stored["cov"])
        assert (npz["n_mocks"], hdus[0].header["NMOCKS"], nc.n_mocks) == (6, 6, 6)
        assert (npz["method"], hdus[0].header["METHOD"], nc.method) == ("lc",) * 3
        assert float(npz["m"]) == float(hdus[0].header["M"]) == nc.m == np.inf

    (tmp_path / "c.txt").write_text("mine")
    refuse("export out c.txt", "exists already")
    assert (tmp_path / "c.txt").read_text() == "mine"
    succeed("export out c.txt --overwrite")
    assert (tmp_path / "c.txt").read_text() == header
    refuse("export out c.csv", ".txt, .npz, .fits, .nc")
    refuse("export out c.npy", "--mock")
    refuse("export out d.fits --format euclid", "--statistic poles")
    refuse("export out d.txt --format euclid", "end the name in .fits")
    refuse("export out d.fits --format desi", "unknown format")
    refuse("export out d.h5 --region NGC", "goes with --mock")
    refuse("export out c.npy --mock 0", "several statistics")
    refuse("export out c.npy --mock 9 --statistic wp", "no mock '9'")
    refuse("export out c.txt/d.txt", "cannot write")
    (tmp_path / "out/counts.zarr/wp/rr/c.1.1.0.0").unlink()
    refuse("export out c.npy --mock 1 --statistic wp", "not complete")


@pytest.mark.parametrize("periodic", [False, True])
def test_counts_follow_the_conventions_of_pycorr(succeed, run, tmp_path, periodic):
    box = {"geometry": {"periodic": True}, "randoms": None} if periodic else {}
    run(write_workflow(tmp_path, mocks={"count": 1}, **box), "out")
    succeed("export out m0.npy --mock 0")
    state = np.load("m0.npy", allow_pickle=True)[()]
    assert list(state) == ["name", "D1D2", *(["R1R2"] if periodic else ["D1R2", "R1R2", "R1D2"])]
    dd = state["D1D2"]
    assert (dd["size1"], dd["wnorm"]) == (400, 400 * 399)
    np.testing.assert_array_equal(dd["edges"][1], np.linspace(-1, 1, 9))
    np.testing.assert_array_equal(dd["wcounts"][:, 4:], covflow.open_counts("out")["dd"][0])

    succeed("import pycorr m{mock}.npy --output back")
    back = covflow.correlation(covflow.open_counts("back"), mu=4)
    np.testing.assert_allclose(back["xi"], stored_xi("out")["xi"], atol=1e-12)
