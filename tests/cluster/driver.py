"""A process that holds a cluster open until the file `stop` exists, and counts nothing."""

import json
import os
import signal
import sys
from functools import partial

import dask

from covflow.cluster import keeper
from covflow.cluster.allocation import Steps
from covflow.cluster.connect import connect
from covflow.cluster.waiting import Crew, WorkerWatch
from covflow.errors import InputError, RunError
from covflow.workflow.cluster_settings import ClusterSettings
from validation.processes import wait_until


def start(machine, env=None, **keys):
    return machine.fork(partial(hold, {"kind": "slurm"} | keys), env)


def found(driver):
    """What the cluster is like, once all its workers are there."""
    driver.reach(lambda: "DONE" in driver.output)
    assert "FOUND" in driver.output, driver.output
    return json.loads(driver.output.partition("FOUND")[2].partition("DONE")[0])


def finish(driver):
    driver.wait()
    return driver.output


def describing_steps(keys):
    return partial(_describe_steps, keys)


def _describe_steps(keys):
    print(Steps(ClusterSettings.parse(keys)).description)


def hold(keys, configuration=None):
    def describe(dask_worker):
        import resource

        return {
            "name": dask_worker.name,
            "address": dask_worker.address,
            "http": dask_worker.http_server.address,
            "threads": dask_worker.state.nthreads,
            "limit": dask_worker.memory_manager.memory_limit,
            "blas": os.environ["OPENBLAS_NUM_THREADS"],
            "lifetime": dask_worker.lifetime,
            "files": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
        }

    dask.config.set(configuration or {})
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    keeper._POLL_SECONDS = (0.2, 0.5)
    try:
        settings, crew = ClusterSettings.parse(keys), Crew()
        with connect(settings, crew) as client:
            WorkerWatch(client, settings.patience, crew).wait_for_worker()
            client.wait_for_workers(keys.get("workers", 1))
            facts = {
                "workers": list(client.run(describe).values()),
                "scheduler": client.scheduler.address,
                "http": client.cluster.scheduler.http_server.address,
                "link": client.dashboard_link,
            }
            print(f"FOUND {json.dumps(facts)} DONE", flush=True)
            wait_until(lambda: os.path.exists("stop"), "the test to end")
    except (InputError, RunError, KeyboardInterrupt) as error:
        sys.exit(f"{type(error).__name__}: {error}")
