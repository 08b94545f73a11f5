"""Euclid's files, with euclidlib as the judge."""

import numpy as np
import pytest
from astropy.io import fits
from cosmolib.data import TwoPointCorrelationMultipoles
from euclidlib.le3 import twopcf_gc

import covflow
from tests.notes import warns
from tests.workflows import write_points, write_workflow

KEY = "SPE", "SPE", 0, 0
S = np.array([2.5, 7.5, 12.5])
IMPORT = "import xi m{mock}.fits --output out"


def write(path, multipoles, s=S, z_eff=1.2):
    cosmology = {"H0": 67.0, "OMEGA_M": 0.32, "OMEGA_B": 0.05}
    product = TwoPointCorrelationMultipoles(
        s=s, multipoles=multipoles, fiducial_cosmology=cosmology, zeff=z_eff
    )
    twopcf_gc.twopoint_correlation_multipoles.write({KEY: product}, path)


@pytest.fixture
def xi(succeed):
    values = np.random.default_rng(1).normal(size=(12, 5, 3))
    values[:, 1::2] = 0
    for mock, each in enumerate(values):
        write(f"m{mock}.fits", each)
    return values


def test_what_euclidlib_wrote_comes_back_with_its_covariance(succeed, xi):
    assert "ell = 0, 2, 4" in succeed(IMPORT)
    succeed("reduce out")
    results = covflow.open_covariance("out")
    np.testing.assert_array_equal(results["xi"], xi[:, ::2].reshape(12, 9))
    assert results["s_low"].values.tolist() == [0, 5, 10] * 3
    assert "does not know NS, AS," in succeed("export out c.fits --format euclid")

    product = twopcf_gc.twopoint_correlation_multipoles("c.fits")[KEY]
    np.testing.assert_allclose(product.multipoles, xi.mean(axis=0))
    np.testing.assert_array_equal(product.s, S)
    assert (product.zeff, product.fiducial_cosmology["Omega_b0"]) == (1.2, 0.05)
    covariance = twopcf_gc.twopoint_correlation_multipole_covariance("c.fits")[KEY]
    blocks = [[covariance.covariance[f"{i}-{j}"] for j in (0, 2, 4)] for i in (0, 2, 4)]
    np.testing.assert_array_equal(np.block(blocks), results["cov"])
    assert covariance.zeff == 1.2


def test_the_multipoles_can_be_chosen(succeed, xi):
    succeed(IMPORT + " --ells 2,0")
    succeed(IMPORT + "2 --separation SCALE --columns XI2,XI0 --ells 2,0")
    for folder in ("out", "out2"):
        succeed(f"reduce {folder} --s 5,15")
        expected = xi[:, [2, 0], 1:].reshape(12, 4)
        np.testing.assert_array_equal(covflow.open_covariance(folder)["xi"], expected)


def test_a_file_that_is_not_like_the_rest_is_named(succeed, refuse, tmp_path, xi):
    refuse(IMPORT + " --ells 6", "--ells cannot be")
    whole = (tmp_path / "m7.fits").read_bytes()
    for content in (whole[:4000], whole[:-2880], b"s xi\n1 2\n"):
        (tmp_path / "m7.fits").write_bytes(content)
        refuse(IMPORT, "m7.fits")
    write("m7.fits", xi[7], S + 1)
    refuse(IMPORT, "m7.fits has")
    write("m7.fits", xi[7, :, :2], S[:2])
    refuse(IMPORT, "m7.fits has 2 rows")
    write("m7.fits", xi[7], z_eff=1.4)
    assert "one redshift bin" in succeed(IMPORT)


@pytest.mark.filterwarnings("ignore:Effective redshift not specified")
def test_the_observed_multipoles_go_out_and_nothing_is_made_up(succeed, refuse, run, tmp_path):
    write_points(tmp_path / "data.fits", 400, 1)
    keys = {"observed": {"files": "data.fits", "subsets": 1}, "cosmology": {"omega_m": 0.31}}
    run(write_workflow(tmp_path, reduce={"ells": [2, 0]}, **keys), "out")
    assert "does not know H0, OMEGA_B, NS, AS, Z_EFF" in succeed(
        "export out c.fits --format Euclid"
    )
    product = twopcf_gc.twopoint_correlation_multipoles("c.fits")[KEY]
    results = covflow.open_covariance("out")
    np.testing.assert_array_equal(
        np.ravel(product.multipoles)[[6, 7, 8, 0, 1, 2]], results["observed"]
    )
    assert np.isnan([*product.multipoles[4], float(product.fiducial_cosmology["H0"])]).all()
    assert product.fiducial_cosmology["Omega_m0"] == 0.31
    blocks = twopcf_gc.twopoint_correlation_multipole_covariance("c.fits")[KEY].covariance
    np.testing.assert_array_equal(blocks["2-0"], results["cov"][:3, 3:])
    np.testing.assert_array_equal(fits.getdata("c.fits", "BINS")["MEAN"], results["mean"])
    succeed("reduce out --ells 0,6")
    refuse("export out d.fits --format euclid", "--ells 0,2,4")


@pytest.mark.filterwarnings("ignore:Effective redshift not specified")
def test_cloelike_finds_nine_blocks_the_correction_and_the_neutrinos(run, tmp_path):
    keys = {"ells": [0, 2], "method": "sample", "correction": "percival2022", "n_parameters": 2}
    workflow = write_workflow(
        tmp_path, mocks={"count": 12}, cosmology={"name": "Planck18"}, reduce=keys
    )
    results, path = run(workflow).covariance, tmp_path / "c.fits"
    with warns("lacking-multipoles", "unknown-cosmology", "not-usable", naming="know AS, Z_EFF"):
        covflow.export(results.assign_attrs(usable=0), path, "euclid")
    blocks = twopcf_gc.twopoint_correlation_multipole_covariance(path)[KEY].covariance
    whole = np.block([[blocks[f"{i}-{j}"] for j in (0, 2, 4)] for i in (0, 2, 4)])
    np.testing.assert_allclose(np.linalg.inv(whole[:6, :6]), results["precision"], rtol=1e-8)
    assert np.isnan(whole[6:]).all()
    cosmology = twopcf_gc.twopoint_correlation_multipoles(path)[KEY].fiducial_cosmology
    assert [cosmology[key] for key in ("mnu", "N_mnu", "ns")] == [0.06, 1, 0.9665]
