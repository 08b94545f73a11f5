"""A cluster made by the Dask operator, and reached through a forwarded port.

dask-kubernetes' `KubeCluster` speaks only plain TCP to its scheduler, so the objects are created
with kr8s, the client that it uses itself.
"""

import contextlib
import time
import uuid
from collections.abc import AsyncIterator, Iterator
from typing import Any

import dask
import httpx
import kr8s
from distributed import Client
from kr8s.objects import Pod, Secret, new_class

from covflow.cluster import kubernetes_spec as spec
from covflow.cluster import workers
from covflow.cluster.certificates import new_keys
from covflow.cluster.remote import checked_client
from covflow.cluster.waiting import Reminder
from covflow.errors import InputError, RunError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings

OPERATOR_SECONDS = 60  # for the scheduler's pod to exist, not to start
_POLL_SECONDS = 1.0
_REQUEST_SECONDS = 30
_STUCK = ("ImagePullBackOff", "InvalidImageName", "CrashLoopBackOff", "CreateContainerError")
_API_ERRORS = (kr8s.ServerError, kr8s.APITimeoutError, httpx.HTTPError, OSError)
_LOGIN_ERRORS = (ValueError, KeyError, RuntimeError, *_API_ERRORS)

DaskJob = new_class("DaskJob", spec.API_VERSION, asyncio=False)


@contextlib.contextmanager
def kubernetes_client(settings: ClusterSettings) -> Iterator[Client]:
    security, key_files = new_keys("kubernetes")
    name = f"covflow-{uuid.uuid4().hex[:8]}"
    try:
        api = kr8s.api()
    except _LOGIN_ERRORS as error:
        raise InputError(
            f"no Kubernetes cluster is configured ({error}). Check `kubectl get pods`, or add "
            "--cluster local."
        ) from None
    api.timeout = _REQUEST_SECONDS
    namespace = settings.namespace or api.namespace
    job = DaskJob(spec.dask_job(settings, name), namespace=namespace, api=api)
    # A forwarded port waits for its connections, such as a browser's, so the pods must go first.
    with contextlib.ExitStack() as forwards, contextlib.ExitStack() as stack:
        stack.callback(_delete, job)  # already, as Ctrl-C can come while it is being created
        try:
            job.create()
            secret = spec.key_secret(name, job.metadata.uid, key_files)
            Secret(secret, namespace=namespace, api=api).create()
            say(
                f"Created DaskJob {name}. Worker logs: kubectl logs --namespace {namespace} "
                f"--selector dask.org/cluster-name={name}"
            )
            pod = _ready_scheduler(api, namespace, name, settings.patience)
        except _API_ERRORS as error:
            raise InputError(
                f"Kubernetes did not take the run in namespace {namespace}: "
                f"{str(error) or type(error).__name__}. Check that the cluster answers, that it "
                "has the Dask operator, and that you may create DaskJobs and Secrets."
            ) from None
        pod.api = _FreshLogins(api)
        port, dashboard = (
            forwards.enter_context(pod.portforward(remote, local_port="auto"))
            for remote in (spec.SCHEDULER_PORT, spec.DASHBOARD_PORT)
        )
        link = f"http://{workers.LOOPBACK}:{dashboard}/status"
        stack.enter_context(dask.config.set({"distributed.dashboard.link": link}))
        yield stack.enter_context(checked_client(f"tls://{workers.LOOPBACK}:{port}", security))


class _FreshLogins:
    """The API, for forwarding ports. kr8s renews an expired token for requests but not for new
    connections, and renewing it closes those that are open. So each has a login of its own."""

    def __init__(self, api: Any) -> None:
        self._api = api

    def __getattr__(self, name: str) -> Any:
        return getattr(self._api, name)

    @contextlib.asynccontextmanager
    async def open_websocket(self, **options: Any) -> AsyncIterator[Any]:
        api = await kr8s.asyncio.Api(bypass_factory=True)
        async with api.open_websocket(**options) as websocket:
            yield websocket


def _ready_scheduler(api: Any, namespace: str, name: str, patience: float) -> Any:
    start, reminder = time.monotonic(), Reminder()
    while True:
        labels = spec.scheduler_labels(name)
        pods: list[Any] = list(Pod.list(namespace=namespace, label_selector=labels, api=api))
        for pod in pods:
            for container in pod.raw.get("status", {}).get("containerStatuses", ()):
                if container.get("ready"):
                    return pod
                waiting = container.get("state", {}).get("waiting", {})
                if waiting.get("reason") in _STUCK:
                    raise InputError(
                        f"the scheduler's pod cannot start: {waiting['reason']} "
                        f"({waiting.get('message', 'no details')}). Check cluster.image."
                    )
        waited = time.monotonic() - start
        if not pods and waited > min(OPERATOR_SECONDS, patience):
            raise RunError(
                f"no scheduler pod has appeared in {waited:.0f} seconds. Check that the Dask "
                f"operator is running, and look at `kubectl get events --namespace {namespace}`"
            )
        if waited > patience:
            raise RunError(
                f"the scheduler's pod has not started in {patience:g} seconds. Look at "
                f"`kubectl get events --namespace {namespace}`, or raise cluster.patience"
            )
        if so_far := reminder.due():
            say(f"The scheduler's pod has not started in {so_far}. See `kubectl get events`.")
        time.sleep(_POLL_SECONDS)


def _delete(job: Any) -> None:
    """The cluster, the pods and the keys belong to the job, and go with it."""
    try:
        # Not every server answers an expired token in a way that makes kr8s log in again.
        with contextlib.suppress(*_LOGIN_ERRORS):
            job.api = kr8s.Api(bypass_factory=True)
            job.api.timeout = _REQUEST_SECONDS
            job.api.reauthenticate()
        job.delete(propagation_policy="Background")
    except kr8s.NotFoundError:
        pass
    except _LOGIN_ERRORS as error:
        if "uid" in job.metadata:
            say(
                f"The cluster could not be deleted ({error}). Run: "
                f"kubectl delete daskjob --namespace {job.namespace} {job.name}"
            )
