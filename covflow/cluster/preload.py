"""Imported once on a machine, by the process that its workers are forked from."""

import contextlib
import gc
import importlib

gc.disable()
# Whatever fails here fails again in a worker's first task, which reports it.
with contextlib.suppress(Exception):
    for module in ("distributed", "covflow.measure.job", "covflow.store.counts"):
        importlib.import_module(module)
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # numba's tables, which its first kernel would build
gc.freeze()  # which also keeps the memory shared
gc.enable()
