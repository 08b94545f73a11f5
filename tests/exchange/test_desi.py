"""The files of DESI's two pipelines, as those programs wrote them, and its likelihood."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import covflow
from covflow.exchange.pickles import load_pickled_dictionary
from tests.exchange.foreign import stored_xi
from tests.manual.pages import blocks
from tests.notes import warns

STEM = "lsstypes_LRG_NGC_default_FKP_"


@pytest.fixture
def layouts(reference, succeed):
    shutil.copytree(reference / "desi-layouts", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(("region", "m"), [("NGC", 3), ("GCcomb", None)])
def test_pycorrs_xi_and_jackknife_with_norms_that_differ_with_s(layouts, succeed, region, m):
    assert "6 jackknife patches" in succeed(f"import pycorr pycorr_{region}.npy --output out")
    state = load_pickled_dictionary(f"pycorr_{region}.npy")
    terms = ("D1D2", "D1R2", "R1D2", "R1R2")
    dd, dr, rd, rr = (state[term]["wcounts"] / state[term]["wnorm"] for term in terms)
    np.testing.assert_allclose(stored_xi("out")["xi"][0], np.ravel((dd - dr - rd + rr) / rr))
    theirs = np.loadtxt(f"pycorr_{region}_jackknife.txt")
    succeed("reduce out --ells 0,2")
    results = covflow.open_covariance("out")
    np.testing.assert_allclose(results["cov"], theirs, rtol=1e-8)
    assert results.attrs.get("m") == m
    succeed("export out back.h5 --mock observed")
    succeed("import lsstypes back.h5 --output back")
    succeed("reduce back --ells 0,2")
    np.testing.assert_allclose(covflow.open_covariance("back")["cov"], theirs, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:RR is empty")
@pytest.mark.parametrize(("pattern", "cut"), [("[0-9]*", ""), ("thetacut_{mock}", "thetacut_")])
def test_summed_randoms_that_were_not_shifted(layouts, succeed, pattern, cut):
    said = succeed(f"import lsstypes {STEM}{pattern}.h5 --output out")
    assert "3 mocks with 1 random subset of M_a = 6 each" in said
    assert "two versions" not in said
    assert ("negative RR" in said) == bool(cut)
    counts = covflow.open_counts("out")
    assert {"dr", "ds", "ss"} & counts.keys() == {"dr"}
    for mock, ours in enumerate(stored_xi("out")["xi"]):
        with h5py.File(f"{STEM}{cut}{mock}.h5") as file:
            dd, ds, sd, ss, rr = (
                file[f"{term}/normalized_counts"][()] for term in ("DD", "DS", "SD", "SS", "RR")
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            theirs = np.where(rr != 0, (dd - ds - sd + ss) / rr, np.nan).ravel()
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.filterwarnings("ignore::covflow.CovflowWarning")
def test_twins_are_named_at_the_import_and_in_the_results(layouts, succeed):
    assert "0 and thetacut_0" in succeed(f"import lsstypes {STEM}{{mock}}.h5 --output out")
    results = covflow.analyse("out", ells=[0], s=[20, 30, 40])
    assert "twins" in results.attrs["warning_codes"]
    assert results.attrs["imported"] == f"{STEM}{{mock}}.h5"


def test_the_text_format_of_lsstypes_is_named(refuse):
    Path("m1").mkdir()
    Path("m1/labels_names.txt").write_text("count_names")
    for pattern in ("m{mock}.txt", "m{mock}", "{region}{mock}.txt"):
        refuse(f"import lsstypes {pattern} --output out", "m1 is a folder in the text format")


def reduced(names, mocks, **keys):
    """The results of statistics that are strongly correlated, with an observed vector."""
    rng, low = np.random.default_rng(3), np.tile([40.0, 50, 60, 70], 2)
    labels = {"ell": np.repeat([0, 2], 4), "s": low + 5, "s_low": low, "s_high": low + 10}
    common = rng.normal(size=(mocks + 1, 8))
    parts = {
        name: xr.Dataset(
            {"xi": (("mock", "bin"), 1e-3 * (common + rng.normal(size=common.shape)))},
            {key: ("bin", values) for key, values in labels.items()},
        )
        for name in names
    }
    xi = covflow.join_statistics(parts) if len(names) > 1 else parts[names[0]]
    return covflow.analyse(xi.isel(mock=slice(mocks)), **keys).assign(observed=xi["xi"][-1])


CORRECTED = {"correction": "percival2022", "n_parameters": 2}


def test_the_exported_matrix_has_the_inverse_that_was_judged(tmp_path):
    results = reduced(["lrg", "elg"], 100, **CORRECTED)
    covflow.export(results, tmp_path / "c.h5")
    n, p, q = 100, 16, 2
    b = (n - p - 2) / ((n - p - 1) * (n - p - 4))
    factor = (n - 1) * (1 + b * (p - q)) / (n - p + q - 1)
    with h5py.File(tmp_path / "c.h5") as file:
        np.testing.assert_allclose(file["value"], factor * np.cov(results["xi"].T), rtol=1e-9)
        np.testing.assert_array_equal(file["cov"], results["cov"])
        assert file["observable/labels_names"][()] == b"observables-statistic"


def test_bins_in_another_order_keep_their_labels(tmp_path):
    order = [3, 2, 1, 0, 7, 6, 5, 4]
    results = reduced(["lrg"], 20).isel(bin=order, bin2=order)
    with warns("not-usable"):
        covflow.export(results, tmp_path / "c.h5")
    with h5py.File(tmp_path / "c.h5") as file:
        pole = file["observable/correlation2poles-correlation2poles/0"]
        assert pole["s"][()].tolist() == [75, 65, 55, 45]
        np.testing.assert_array_equal(pole["value"], results["mean"][:4])
    with pytest.raises(covflow.InputError, match="not symmetric"):
        covflow.export(results.isel(bin=order), tmp_path / "d.h5")


# A theory with two linear parameters for each statistic, around the manual's recipe.
THEORY = """
import json
import numpy as np
from desilike import BaseCalculator

class Theory(BaseCalculator):
    def initialize(self, s=None, ells=(0, 2)):
        self.s, self.ells = np.array(s), ells

    def calculate(self, a=0.0, b=0.0):
        self.corr = np.array([a + b * self.s / 100 for ell in self.ells])

    def get(self):
        return self.corr

def theory_for(name):
    theory = Theory()
    theory.init.params = {f"{name}.{key}": {"value": 0, "fixed": False} for key in "ab"}
    return theory
"""
FIT = """
names = likelihood.varied_params.names()
steps = 1e-3 * np.eye(len(names))
def chi2(values):
    likelihood(**dict(zip(names, values)))
    return float(-2 * likelihood.loglikelihood)
zero = chi2(0 * steps[0])
fisher = [[(chi2(a + b) - chi2(a) - chi2(b) + zero) / 2e-6 for a in steps] for b in steps]
print(json.dumps([zero, dict(zip(names, np.diag(np.linalg.inv(fisher)) ** 0.5))]))
"""


@pytest.mark.filterwarnings("ignore::covflow.CovflowWarning")
@pytest.mark.parametrize("names", [["lrg"], ["lrg-1", "elg"]], ids=str)
@pytest.mark.parametrize("keys", [CORRECTED, {"method": "fitted"}], ids=str)
def test_desilike_has_our_chi2_and_errors(tmp_path, names, keys):
    if not (python := os.environ.get("COVFLOW_DESILIKE")):
        pytest.skip("COVFLOW_DESILIKE does not name a Python that has desilike")
    results = reduced(names, 100, **keys)
    covflow.export(results, tmp_path / "covariance.h5")
    (recipe,) = (text for _, text in blocks("exchange", "python") if "desilike" in text)
    printed = subprocess.check_output([python, "-c", THEORY + recipe + FIT], cwd=tmp_path)
    chi2, errors = json.loads(printed.splitlines()[-1])

    precision, observed = results["precision"].values, results["observed"].values
    assert chi2 == pytest.approx(observed @ precision @ observed, rel=1e-9)
    slopes = np.kron(np.eye(len(names)), np.c_[np.ones(8), results["s"][:8] / 100])
    expected = np.diag(np.linalg.inv(slopes.T @ precision @ slopes)) ** 0.5
    labels = [re.sub("-", "_", name) for name in names] if names[1:] else ["correlation2poles"]
    found = [errors[f"{name}.{key}"] for name in labels for key in "ab"]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
