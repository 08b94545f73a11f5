"""Results say which part of a run they hold, and where imported ones came from."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import covflow
from covflow.analysis import reduction
from covflow.exchange.pickles import load_pickled_dictionary
from tests.workflows import write_workflow


@pytest.fixture
def reported(succeed, monkeypatch):
    facts = []

    def watch():
        monkeypatch.setattr(reduction, "render_report", lambda f, _: facts.append(f.facts) or "")
        return facts

    return watch


def test_every_file_names_the_cap_and_the_statistic(succeed, run, reported, tmp_path):
    keys = {"mocks": {"count": 3}, "tracers": {"a": {}, "b": {"density": 2e-4}}}
    whole = run(write_workflow(tmp_path, regions=["NGC", "SGC"], **keys), "out").covariance
    assert (whole.attrs["regions"], whole.attrs["statistics"]) == ("NGC, SGC", "a, b, a_x_b")
    facts = reported()
    succeed("reduce out --region SGC --statistic b")
    assert facts[0].title == "out (SGC, b)"
    assert list(facts[0].catalogues) == ["SGC b mocks", "SGC b randoms"]
    for name in ("c.txt", "c.npz", "c.nc", "c.h5", "c.fits", "e.fits --format euclid"):
        assert "(SGC; b)" in succeed(f"export out {name}")
    succeed("export out m.h5 --mock 0 --region SGC --statistic b")
    succeed("export out m.npy --mock 0 --region SGC --statistic b")
    with h5py.File("c.h5") as matrix, h5py.File("m.h5") as counts, np.load("c.npz") as arrays:
        for attrs in (
            covflow.open_covariance("out").attrs,
            matrix.attrs,
            counts.attrs,
            arrays,
            xr.load_dataset("c.nc").attrs,
            load_pickled_dictionary("m.npy")["D1D2"]["attrs"],
        ):
            assert (attrs["regions"], attrs["statistics"]) == ("SGC", "b")
    for name in ("c.fits", "e.fits"):
        assert (fits.getval(name, "REGIONS"), fits.getval(name, "STATS")) == ("SGC", "b")
    for name in ("c.txt", "out/xi.txt", "out/covariance.txt"):
        assert all(w in Path(name).read_text() for w in ("regions = SGC", "statistics = b"))


def write_tables(header):
    for mock, xi in enumerate(np.random.default_rng(0).normal(size=(5, 2))):
        np.savetxt(f"t{mock}.txt", np.c_[[0.1, 0.2], xi], header=header)


def test_imported_tables_name_their_files_and_no_m(succeed, reported):
    write_tables("r xi")
    facts = reported()
    succeed("import xi t{mock}.txt --output out")
    succeed("reduce out")
    assert facts[0].catalogues == {"mocks": "imported from t{mock}.txt; 5 in all: 0, 1, 2, 3, 4"}
    attrs = covflow.open_covariance("out").attrs
    assert attrs["imported"] == "t{mock}.txt"
    assert "m" not in json.loads(attrs["settings"])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        *(
            (f"{name} P0", "is no separation")
            for name in ("k", "k_mean", "k[h/Mpc]", "ell", "logr")
        ),
        ("q[h/Mpc] P0", "Give it in Mpc/h"),
        ("theta w", "--axis theta"),
        ("r_p wp", "--axis rp"),
    ],
)
def test_what_is_not_over_s_is_not_relabelled(refuse, header, message):
    write_tables(header)
    refuse("import xi t{mock}.txt --output out", message)
