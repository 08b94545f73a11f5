import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import covflow
from tests.exchange.foreign import stored_xi
from tests.workflows import write_workflow


def test_repeated_observations_are_named_in_the_files(succeed, run, tmp_path):
    fibres = {"strategy": "OS2", "rp": 2, "realisations": 31, "observations": 2}
    run(write_workflow(tmp_path, fibres=fibres), "out")
    succeed("export out c.fits")
    assert [fits.getval("c.fits", key) for key in ("NMOCKS", "NOBS")] == [6, 12]
    assert "observations (not independent) = 12" in (tmp_path / "out/covariance.txt").read_text()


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
