import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, so a pool of BLAS threads in each would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell starts background jobs with Ctrl-C ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Importing and compiling make millions of objects, which the collector would visit over and over.
gc.set_threshold(100_000, 20, 20)

# An idle cluster would spend a tenth of a core on watching itself.
for name, value in {
    "ADMIN__TICK__INTERVAL": "1s",
    "ADMIN__TICK__LIMIT": "1h",
    "ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "WORKER__MEMORY__MONITOR_INTERVAL": "5s",
    "WORKER__PROFILE__ENABLED": "False",
}.items():
    os.environ.setdefault(f"DASK_DISTRIBUTED__{name}", value)

# Long files start first, so that the processes finish together. Those that mostly wait take turns
# with those that compute.
FIRST = [
    "tests/pairs/test_count.py",
    "tests/cluster/test_slurm.py",
    "tests/flow/test_faults.py",
    "tests/measure/test_units.py",
    "tests/cluster/test_nodes.py",
    "tests/flow/test_run.py",
    "tests/test_benchmarks.py",
    "tests/flow/test_s3.py",
    "tests/flow/test_past.py",
    "tests/flow/test_growing.py",
    "tests/test_notebooks.py",
    "tests/manual/test_docs.py",
    "tests/cluster/test_sites.py",
    "tests/catalogs/mocks/test_generators.py",
    "tests/pairs/test_pair_basis.py",
    "tests/cluster/test_kubernetes.py",
    "tests/pairs/test_awkward_input.py",
    "tests/flow/monitor/test_monitor.py",
    "tests/analysis/test_data_vector.py",
]


def pytest_collection_modifyitems(items):
    places = {path: place for place, path in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(FIRST)))
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    """The folder of published catalogues and counts, which the project does not carry."""
    folder = os.environ.get("COVFLOW_REFERENCE")
    if not folder:
        pytest.skip("COVFLOW_REFERENCE does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """A cluster inside the test process, which starts much faster than one of processes."""
    from distributed import Client

    # Without an address, even a scheduler that has no dashboard serves HTTP on every interface.
    loopback = {"dashboard_address": "127.0.0.1:0"}
    with Client(
        processes=False,
        set_as_default=False,
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False} | loopback,
    ) as started:
        yield started


@pytest.fixture
def run(client, monkeypatch):
    """`covflow.run` without drawing the report, and with remarks returned but not raised."""
    from covflow.analysis import reduction
    from covflow.flow.run import execute
    from covflow.workflow.in_python import as_workflow

    monkeypatch.setattr(reduction, "render_report", lambda *_: "")

    def run_workflow(path, output=None, recount_changed=False):
        return execute(as_workflow(path, output), client, output, recount_changed=recount_changed)

    return run_workflow


@pytest.fixture
def subsets_drawn(monkeypatch):
    """The random points of every subset that is counted, by mock, tracer and subset."""
    from covflow.measure.randoms import RandomSupply

    drawn, original = {}, RandomSupply.subset

    def record(self, mock, tracer, subset):
        drawn[mock.name, tracer, subset] = original(self, mock, tracer, subset)
        return drawn[mock.name, tracer, subset]

    monkeypatch.setattr(RandomSupply, "subset", record)
    return drawn


@pytest.fixture
def command(capsys):
    """Run the covflow command in this process, and return its status and what it printed."""
    from covflow.cli import main

    handler = signal.getsignal(signal.SIGTERM)

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        return stopped.value.code, "".join(capsys.readouterr())

    yield call
    signal.signal(signal.SIGTERM, handler)
