"""Small catalogues for the snippets of the manual."""

import types
import warnings
from pathlib import Path

import numpy as np
from astropy.table import Table

import covflow


def points(size, side, seed=1):
    return covflow.Catalog(np.random.default_rng(seed).random((size, 3)) * side)


def write_survey(path, size, seed):
    ra, dec, z = np.random.default_rng(seed).uniform([0, 0, 0.48], [4, 4, 0.55], (size, 3)).T
    Path(path).parent.mkdir(exist_ok=True)
    columns = {"RA": ra, "DEC": dec, "Z": z, "WEIGHT": 1 + z, "WEIGHT_FKP": 1 - z}
    Table(columns).write(path)


def with_few_mocks():
    """covflow, but its `run` makes only two mocks of a dict."""

    def run(keys, **options):
        with warnings.catch_warnings(action="ignore", category=covflow.CovflowWarning):
            return covflow.run(keys | {"mocks": keys["mocks"] | {"count": 2}}, **options)

    return types.SimpleNamespace(run=run, Catalog=covflow.Catalog)
