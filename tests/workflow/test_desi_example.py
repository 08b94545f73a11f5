"""The DESI example, on small files in DESI's layout."""

import tomllib

import numpy as np
from astropy.table import Table

import covflow
from covflow.workflow.workflow import load_workflow
from tests.oracle import double_loop
from tests.workflow.test_examples import EXAMPLES, on_sky
from tests.workflows import write_workflow

CAPS = {"NGC": 150, "SGC": 10}
REDSHIFTS = [0.4, 0.6, 0.8, 1.1]


def write_desi(folder, mocks, size, data_files):
    """`size` galaxies in each cap of each mock, and three times as many in a random file."""
    rng, written = np.random.default_rng(1), {}
    for place in (*(f"mocks/mock{mock}" for mock in range(mocks)), "data"):
        (folder / place).mkdir(parents=True)
        randoms = range(data_files if place == "data" else 1)
        names = {"clustering.dat": size} | {f"{n}_clustering.ran": 3 * size for n in randoms}
        for cap, ra in CAPS.items():
            for name, rows in names.items():
                ranges = {"RA": (ra, ra + 2), "DEC": (20, 22), "Z": (0.38, 1.12)}
                ranges |= {"WEIGHT": (0.5, 1.5), "WEIGHT_FKP": (0.2, 0.4)}
                table = Table({key: rng.uniform(*ends, rows) for key, ends in ranges.items()})
                table.write(folder / place / f"LRG_{cap}_{name}.fits")
                written[place, cap, name] = table
    return written


def test_the_whole_analysis(tmp_path, run):
    written = write_desi(tmp_path, mocks=10, size=900, data_files=2)
    shipped = tomllib.loads((EXAMPLES / "desi.toml").read_text())
    # Only what the few points cannot fill is changed: the bins and M.
    edges = {"start": 20, "stop": 140, "step": 20}
    path = write_workflow(
        tmp_path,
        shipped,
        bins={"s": edges | {"start": 0}, "mu": 1},
        reduce={"m": 3, "s": edges, "ells": [0]},
    )
    outcome = run(path)
    results, bins = outcome.covariance, load_workflow(path).statistics["z2"].bins
    assert outcome.is_complete
    assert (results.attrs["method"], bins.theta_min) == ("patches", 0.05)
    assert list(dict.fromkeys(results["statistic"].values)) == ["z1", "z2", "z3"]
    assert np.isfinite(results["observed"]).all()
    assert np.linalg.eigvalsh(results["cov"]).min() > 0
    assert (np.diff(results["z_eff"].values[::6]) > 0.15).all()

    for folder, place, mock in (("", "mocks/mock7", "7"), ("/observed", "data", "observed")):
        counts = covflow.open_counts(outcome.folder + folder, "z2", region="SGC").sel(mock=mock)
        table = written[place, "SGC", "clustering.dat"]
        table = table[(REDSHIFTS[1] <= table["Z"]) & (table["Z"] < REDSHIFTS[2])]
        weights = table["WEIGHT"] * table["WEIGHT_FKP"]
        points = on_sky(table["RA"], table["DEC"], table["Z"], 0.3152, weights)
        np.testing.assert_allclose(counts["dd"], double_loop(points, None, bins), rtol=1e-9)
        assert counts.sizes["patch"] > 3 * 10
    parts = counts["dd_within"].sum("patch") + counts["dd_across"].sum("patch") / 2
    np.testing.assert_allclose(parts, counts["dd"])
