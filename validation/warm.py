"""Imported by the process that `validation.processes` forks the others from.

It loads the libraries and the kernels once, and leaves the report undrawn.
"""

import gc
import importlib

import numpy as np

import covflow
from covflow.analysis import reduction

for module in ("covflow.cli", "covflow.flow.run", "distributed.scheduler", "scipy.stats", "zarr"):
    importlib.import_module(module)

reduction.render_report = lambda *_: ""

_points = covflow.Catalog(np.random.default_rng(0).random((100, 3)) * 100)
covflow.count_pairs(_points, bins=covflow.Bins(s=[10, 20, 30], mu=[0, 0.5, 1], los="z"))
gc.freeze()
