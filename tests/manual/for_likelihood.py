import functools
import json
import logging
import sys
from unittest import mock

import cobaya
import numpy as np

import covflow
from covflow.pairs.periodic import pair_fractions
from covflow.store.counts import CountStore
from covflow.store.folder import Folder
from covflow.store.schema import Manifest, StoredStatistic, variable_path

BINS = covflow.Bins(s=np.arange(48, 153, 8), mu=np.linspace(0, 1, 5), los="z")
SIDES, PAIRS, STEPS = [2000.0] * 3, 1e11, 1200


def store(folder, mocks, rng):
    """Two redshift bins, each with the counts of a periodic box: a BAO peak and Poisson noise."""
    s = BINS.edges["s"][1:, None] - 4
    xi = 0.1 * (50 / s) ** 3 + 0.006 * np.exp(-(((s - 102) / 13) ** 2))
    expected = PAIRS * pair_fractions(BINS, np.array(SIDES)) * (1 + xi)
    edges = {dim: each.tolist() for dim, each in BINS.edges.items()}
    statistic = StoredStatistic(
        edges=edges, los="z", mock_terms=["dd"], subset_terms=[], analytic_period=SIDES
    )
    tables = {"mocks": {"files": "*"}, "observed": {"files": "data"}}
    manifest = Manifest(
        statistics=dict.fromkeys(["z1", "z2"], statistic),
        settings={},
        inputs={},
        has_fingerprints=False,
        mocks=mocks,
        subsets=0,
        workflow=json.dumps(tables | {"reduce": {"method": "fitted"}}),
        versions=[{}],
    )
    counts = CountStore(Folder(folder), manifest)
    for row in range(len(mocks)):
        values = {}
        for name in manifest.statistics:
            values[variable_path(name, "dd")] = rng.poisson(expected).astype(float)
            values[variable_path(name, "dd_norm")] = PAIRS
        counts.writer().write(row, None, values)
    counts.save_manifest()


def prepare():
    rng = np.random.default_rng(0)
    store("runs/lrg", [str(number) for number in range(100)], rng)
    store("runs/lrg/observed", ["observed"], rng)
    cobaya.run = functools.partial(short_chain, cobaya.run)


def short_chain(run, info):
    """Stop the recipe's chain early, and hold its errors against the forecast."""
    cobaya.run, root = run, logging.getLogger()
    info["sampler"]["mcmc"] |= {"max_samples": STEPS, "learn_every": 2 * STEPS}
    # cobaya takes over the logging of the whole process.
    with (
        mock.patch.multiple(root, handlers=[], level=root.level),
        mock.patch.object(sys, "excepthook"),
    ):
        updated, sampler = run(info | {"debug": logging.ERROR})
    results = covflow.open_covariance("runs/lrg")
    errors = np.sqrt(np.diag(sampler.samples().cov() / results["parameters_cov"].values))
    # In twenty dimensions, about one accepted step in twenty is independent.
    np.testing.assert_allclose(errors[:2], 1, atol=3 / np.sqrt(2 * STEPS / 20))
    return updated, sampler
