import functools
import json
import logging
import sys
from unittest import mock

import cobaya
import numpy as np

import covflow
from covflow.exchange.assembly import Origin, assemble
from covflow.exchange.terms import ImportedCount
from covflow.pairs.periodic import pair_fractions
from covflow.store.counts import CountStore
from covflow.store.folder import Folder

BINS = covflow.Bins(s=np.arange(50, 151, 10), mu=np.linspace(0, 1, 5), los="z")
SIDES, PAIRS, STEPS = [2000.0] * 3, 1e11, 600


def unit(seed):
    """The counts of a periodic box with a BAO peak and Poisson noise."""
    s = BINS.edges["s"][1:, None] - 5
    xi = 0.03 * (50 / s) ** 3 + 0.006 * np.exp(-(((s - 102) / 13) ** 2))
    expected = PAIRS * pair_fractions(BINS, np.array(SIDES)) * (1 + xi)
    counts = np.random.default_rng(seed).poisson(expected).astype(float)
    return {
        "dd": ImportedCount(str(seed), BINS, counts, PAIRS, True),
        "rr": ImportedCount(str(seed), BINS, counts, PAIRS, True, period=SIDES),
    }


def prepare():
    mocks = {str(seed): [functools.partial(unit, seed)] for seed in range(25)}
    assemble(Folder("runs/survey"), Origin(Origin("tests", []), []), {None: mocks}, None)
    assemble(
        Folder("runs/survey/observed"),
        Origin("tests", []),
        {None: {"observed": [lambda: unit(25)]}},
        None,
    )
    store = CountStore.open("runs/survey")
    store.manifest.workflow = json.dumps({"mocks": {"files": "*"}, "observed": {"files": "data"}})
    store.save_manifest()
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
    results = covflow.open_covariance("runs/survey")
    errors = np.sqrt(np.diag(sampler.samples().cov() / results["parameters_cov"].values))
    # In ten dimensions, about one accepted step in ten is independent.
    np.testing.assert_allclose(errors[:2], 1, atol=3 / np.sqrt(2 * STEPS / 10))
    return updated, sampler
