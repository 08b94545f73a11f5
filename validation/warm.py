"""Imported by the process that `validation.processes` forks the others from.

It loads the libraries and the kernels once, and leaves the report undrawn.
"""

import gc
import importlib

_MODULES = """
covflow.cli covflow.flow.run covflow.flow.counting
distributed.dashboard.scheduler scipy.optimize scipy.special zarr
"""


def _warm() -> None:
    import numpy as np

    import covflow
    from covflow.analysis import reduction

    for module in _MODULES.split():
        importlib.import_module(module)
    reduction.render_report = lambda *_: ""
    points = covflow.Catalog(np.random.default_rng(0).random((100, 3)) * 100)
    covflow.count_pairs(points, bins=covflow.Bins(s=[10, 20, 30], mu=[0, 0.5, 1], los="z"))


gc.disable()
_warm()
gc.freeze()
gc.enable()
