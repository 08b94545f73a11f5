"""A scheduler and its workers as plain Kubernetes Jobs, reached through a forwarded port.

The scheduler's Job owns all else. It has a deadline, which the driver keeps putting off, so
Kubernetes itself clears away a run whose driver has gone. Each worker is a Job of its own: one
Job of many pods would wait twice as long before each replacement.
"""

import contextlib
import os
import re
import threading
import time
import types
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

import httpx
import kr8s.asyncio
import yaml
from anyio.from_thread import BlockingPortal, start_blocking_portal

from covflow.cluster import workers
from covflow.cluster.keeper import Site
from covflow.cluster.waiting import Trouble
from covflow.errors import InputError, RunError
from covflow.messages import say
from covflow.workflow.cluster_settings import ClusterSettings, memory_bytes

Spec = dict[str, Any]

SCHEDULER, SCHEDULER_PORT, DASHBOARD_PORT = "scheduler", 8786, 8787  # as in pod.yaml
DEADLINE_SECONDS, KEPT_SECONDS = 120, 60  # without the driver: until the pods end, and then go
RIGHTS = {
    "create": ("jobs", "secrets", "pods/portforward"),
    "list": ("jobs", "pods", "events"),
    "get": ("pods/log", "pods/portforward"),
    "patch": ("jobs",),
    "delete": ("jobs",),
    "deletecollection": ("jobs",),
}
_POD = yaml.safe_load(Path(__file__).with_name("pod.yaml").read_text())
_RUN, _NAME = "app.kubernetes.io/instance", "app.kubernetes.io/component"
_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_WITH_PODS = {"propagationPolicy": "Background"}
_POLL_SECONDS, _RENEW_SECONDS, _REQUEST_SECONDS = 1.0, 10, 30
_ERRORS = (kr8s.ServerError, kr8s.APITimeoutError, httpx.HTTPError, OSError)
_ERRORS_OF_LOGIN = (ValueError, KeyError, RuntimeError, *_ERRORS)
# Kubernetes accepts such a Job, and tries for ever to start its pod.
_HOPELESS = {
    "ImagePullBackOff|InvalidImageName|ErrImageNeverPull": "image",
    "CreateContainerConfigError.*not found": "secrets",
    "must specify|is invalid|violates PodSecurity|imum .* (usage|ratio)": "memory, threads and pod",
}


def job(settings: ClusterSettings, site: Site, name: str) -> Spec:
    """That of the scheduler or of one worker."""
    role = SCHEDULER if name == SCHEDULER else "worker"
    variables = [{"name": key, "value": value} for key, value in workers.ENVIRONMENT.items()]
    container = {"name": role, "image": settings.image, "env": variables}
    if "/" not in str(settings.image):  # it names no registry, so it was put on the nodes
        container["imagePullPolicy"] = "IfNotPresent"
    keys = {"name": "tls", "secret": {"secretName": site.name, "defaultMode": 0o440}}
    given: Spec = settings.pod.get("spec", {})
    given = given | {"containers": [{"name": role} | each for each in given.get("containers", ())]}
    pod = _merged(_POD, {"containers": [container], "volumes": [keys]})
    if name != SCHEDULER:
        pod = _merged(pod, _worker(settings, site, name))
    pod = _merged(pod, given)
    pod["containers"] = [each for each in pod["containers"] if each["name"] == role]
    labels = {"app.kubernetes.io/name": "covflow", _RUN: site.name, _NAME: name}
    metadata = _merged(settings.pod.get("metadata", {}), {"labels": labels})
    spec = {"backoffLimit": 0, "ttlSecondsAfterFinished": KEPT_SECONDS}
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": f"{site.name}-{name}", "labels": metadata["labels"]},
        "spec": spec | {"template": {"metadata": metadata, "spec": pod}},
    }


def _worker(settings: ClusterSettings, site: Site, name: str) -> Spec:
    size = {"cpu": str(settings.threads)}
    if limit := settings.memory and memory_bytes(settings.memory):
        size["memory"] = str(limit) if limit % 2**20 else f"{limit // 2**20}Mi"
    # One claim may be mounted at several paths, but can be only one volume of a pod.
    volumes = {claim: f"data-{i}" for i, claim in enumerate(settings.volumes.values())}
    container = {
        "name": "worker",
        # A nanny would start it again in the same pod, and so hide why it died.
        "args": [
            *("dask", "worker", site.address, "--name", name, "--no-nanny"),
            *("--preload", "covflow.cluster.machine", "--nthreads", str(settings.threads)),
            *workers.worker_options("/mnt/tls"),
        ],
        "envFrom": [{"secretRef": {"name": secret}} for secret in settings.secrets],
        "resources": {"limits": size},  # the requests are the same, unless they are given
        "volumeMounts": [{"name": volumes[c], "mountPath": p} for p, c in settings.volumes.items()],
    }
    claims = [{"name": v, "persistentVolumeClaim": {"claimName": c}} for c, v in volumes.items()]
    return {"containers": [container], "volumes": claims}


def _merged(base: Any, change: Any) -> Any:
    """Tables are merged. An item of a list is merged with that of its path or name, or is added."""
    if isinstance(base, dict) and isinstance(change, dict):
        return base | {key: _merged(base.get(key), value) for key, value in change.items()}
    if not (isinstance(base, list) and isinstance(change, list)):
        return change
    items: Spec = {}
    for place, item in enumerate(base + change):
        key = repr((isinstance(item, dict) and item.get("mountPath", item.get("name"))) or place)
        items[key] = _merged(items.get(key), item)
    return list(items.values())


class Namespace:
    """Requests to Kubernetes. If one fails, an `OSError` holds the complaint."""

    def __init__(self, name: str | None, portal: BlockingPortal) -> None:
        try:
            self._portal, self._api = portal, portal.call(_log_in)
        except _ERRORS_OF_LOGIN as error:
            raise InputError(
                f"no Kubernetes cluster answers ({str(error) or type(error).__name__}). Check "
                "`kubectl get pods`, or add --cluster local."
            ) from None
        is_in_pod = not self._api.auth.active_context  # where kr8s would take "default"
        self.name = name or (_OWN_NAMESPACE.read_text() if is_in_pod else self._api.namespace)

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        version = "batch/v1" if path.startswith("jobs") else "v1"
        options = {"version": version, "namespace": self.name, "url": path} | options

        async def call() -> httpx.Response:
            api = self._api = self._api or await _log_in()
            async with api.call_api(method, **options) as response:
                return response

        try:
            return self._portal.call(call)
        except _ERRORS_OF_LOGIN as error:
            self._api = None  # kr8s renews a token that has expired, but not a certificate
            raise OSError(str(error) or type(error).__name__) from None

    def find(self, path: str, **selectors: str) -> list[Spec]:
        return self.request("GET", path, params=selectors).json()["items"]

    def may(self, verb: str, path: str) -> bool:
        resource, _, part = path.partition("/")
        asked = {"namespace": self.name, "verb": verb, "resource": resource, "subresource": part}
        review = {"spec": {"resourceAttributes": asked | {"group": "batch" * (path == "jobs")}}}
        where = {"version": "authorization.k8s.io/v1", "namespace": None}
        answer = self.request("POST", "selfsubjectaccessreviews", json=review, **where)
        return answer.json()["status"]["allowed"]

    def forward(self, pod: Spec, port: int) -> int:
        """A port of this machine that leads to the pod's, for as long as the portal is open."""
        logins: Any = types.SimpleNamespace(namespace=self.name, open_websocket=_open_websocket)
        target = kr8s.asyncio.objects.Pod(pod, api=logins)
        return self._portal.call(target.portforward(port, local_port="auto").start)


async def _log_in() -> Any:
    api = kr8s.asyncio.Api(bypass_factory=True)
    api.timeout = _REQUEST_SECONDS
    return await api


@contextlib.asynccontextmanager
async def _open_websocket(**options: Any) -> AsyncIterator[Any]:
    """With a login of its own: kr8s renews no token for it, and closes it on renewing any other."""
    async with (await _log_in()).open_websocket(**options) as websocket:
        yield websocket


@contextlib.contextmanager
def scheduler_pod(
    settings: ClusterSettings, site: Site, key_files: dict[str, str]
) -> Iterator[tuple["Pods", str, str]]:
    """Yields the workers' launcher, and where this process finds the scheduler and dashboard."""
    with start_blocking_portal() as portal, contextlib.ExitStack() as stack:
        namespace = Namespace(settings.namespace, portal)
        try:
            pods = Pods(settings, namespace, f"{site.name}-{SCHEDULER}")
            stack.callback(pods.delete_all)  # already, as Ctrl-C can come while it is created
            pod = pods.start_scheduler(site, key_files)
        except OSError as error:
            raise RunError(f"Kubernetes does not answer as it should ({error})") from None
        site.address = f"tls://{pod['status']['podIP']}:{SCHEDULER_PORT}"
        port, dashboard = namespace.forward(pod, SCHEDULER_PORT), DASHBOARD_PORT
        if "KUBERNETES_SERVICE_HOST" not in os.environ:  # or the user is told to forward it
            dashboard = namespace.forward(pod, DASHBOARD_PORT)
        yield pods, f"tls://{workers.LOOPBACK}:{port}", f"http://{workers.LOOPBACK}:{dashboard}"


class Pods:
    """The `Launcher` of Kubernetes. `owner` is the name of the scheduler's Job."""

    def __init__(self, settings: ClusterSettings, namespace: Namespace, owner: str) -> None:
        rights = [(verb, path) for verb, paths in RIGHTS.items() for path in paths]
        if lacking := [" ".join(right) for right in rights if not namespace.may(*right)]:
            raise InputError(
                f"in the namespace {namespace.name} you may not {', '.join(lacking)}. Have "
                "covflow's deploy/kubernetes/driver-role.yaml applied and bound to you."
            )
        self._settings, self._namespace, self._owner, self._uid = settings, namespace, owner, ""
        self._began = time.time()  # a clock that goes on while a laptop sleeps
        self._pods: dict[str, Spec] = {}
        self._said: set[str] = set()
        self._has_worker_run = False
        self._deleted = threading.Event()
        self.slots = settings.workers or 1

    def start_scheduler(self, site: Site, key_files: dict[str, str]) -> Spec:
        """Its pod, once that is ready."""
        deadline = {"spec": {"activeDeadlineSeconds": DEADLINE_SECONDS}}
        self._uid = self._create(_merged(job(self._settings, site, SCHEDULER), deadline))
        threading.Thread(target=self._put_off_deadline, name="covflow-job", daemon=True).start()
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": site.name}}
        self._create(secret | {"type": "kubernetes.io/tls", "stringData": key_files})
        say(f"Created the Job {self._owner} in the namespace {self._namespace.name}.")
        while SCHEDULER in self.alive(site):
            if _container(self._pods.get(SCHEDULER, {})).get("ready"):
                return self._pods[SCHEDULER]
            if time.time() - self._began > (patience := self._settings.patience):
                what = f"the scheduler has not started in {patience:g} seconds"
                raise RunError(f"{what}{site.reason(SCHEDULER)}. Raise cluster.patience")
            time.sleep(_POLL_SECONDS)
        raise RunError(f"the scheduler cannot run. {site.ending(SCHEDULER)}Check cluster.image")

    def start(self, site: Site, slot: int, name: str) -> None:
        self._create(job(self._settings, site, name))

    def _create(self, thing: Spec) -> str:
        if self._uid:
            owner = {"apiVersion": "batch/v1", "kind": "Job", "name": self._owner, "uid": self._uid}
            thing["metadata"]["ownerReferences"] = [owner]
        # Otherwise a misspelt key of cluster.pod would be dropped in silence.
        kind, strict = thing["kind"], {"fieldValidation": "Strict"}
        try:
            answer = self._namespace.request("POST", f"{kind.lower()}s", json=thing, params=strict)
        except OSError as error:
            raise InputError(f"Kubernetes refused a {kind}. Check [cluster].\n{error}") from None
        return answer.json()["metadata"]["uid"]

    def _put_off_deadline(self) -> None:
        headers = {"Content-Type": "application/merge-patch+json"}
        while not self._deleted.wait(_RENEW_SECONDS):
            age = round(time.time() - self._began)
            patch = {"spec": {"activeDeadlineSeconds": age + DEADLINE_SECONDS}}
            with contextlib.suppress(OSError):  # the other requests fail too, and are reported
                self._namespace.request("PATCH", f"jobs/{self._owner}", json=patch, headers=headers)

    def alive(self, site: Site) -> set[str]:
        jobs, self._pods = self._by_name(site, "jobs"), self._by_name(site, "pods")
        ended = {n for n, each in jobs.items() if each["status"].keys() & {"failed", "succeeded"}}
        begun = {n for n, pod in self._pods.items() if pod["status"]["phase"] != "Pending"}
        self._has_worker_run |= bool(begun - {SCHEDULER})
        waiting = jobs.keys() - ended - begun
        events = self._namespace.find("events", fieldSelector="type=Warning") if waiting else []
        events.sort(key=lambda event: event.get("lastTimestamp") or "")
        warnings = {event["involvedObject"].get("uid"): event for event in events}
        for name, each in jobs.items():
            pod = self._pods.get(name, {})
            if name in waiting:
                self._note_wait(site, name, pod, warnings.get((pod or each)["metadata"]["uid"], {}))
            elif name not in ended:
                site.troubles.pop(name, None)
            elif not site.is_lost(name):
                self._note_end(site, name, pod, each)
        return jobs.keys() - ended

    def _by_name(self, site: Site, path: str) -> dict[str, Spec]:
        found = self._namespace.find(path, labelSelector=f"{_RUN}={site.name}")
        return {each["metadata"]["labels"][_NAME]: each for each in found}

    def _note_wait(self, site: Site, name: str, pod: Spec, warning: Spec) -> None:
        state = _container(pod).get("state", {}).get("waiting", {})
        is_current = not state or warning.get("reason") == "FailedMount"
        reason = _words(state if "message" in state else warning if is_current else {})
        site.troubles[name] = Trouble(False, reason or _words(state) or "Pending")
        for sign, keys in _HOPELESS.items():
            # Once a worker has run, it is the fault of one node, or one that will pass.
            if re.search(sign, reason) and not self._has_worker_run:
                raise InputError(
                    f"the pod of {name} cannot start ({reason}). Check cluster.{keys}."
                )
        if reason and (gist := re.sub(r"\S*\d\S*", "", reason)) not in self._said:
            self._said.add(gist)
            say(f"The pod of {name} is waiting ({reason}).")

    def _note_end(self, site: Site, name: str, pod: Spec, job: Spec) -> None:
        site.troubles[name] = why_ended(pod, job)
        if name == SCHEDULER:
            say(f"The scheduler has ended{site.reason(name)}.")
        if "terminated" in _container(pod).get("state", {}):  # or its node may not answer
            with contextlib.suppress(OSError):
                path = f"pods/{pod['metadata']['name']}/log"
                log = self._namespace.request("GET", path, params={"tailLines": 10_000}).content
                site.logs.mkdir(parents=True, exist_ok=True)
                site.log(name).write_bytes(log)

    def stop(self, site: Site) -> None:
        with contextlib.suppress(OSError, InputError):
            self.alive(site)  # which keeps the logs of those just lost
        with contextlib.suppress(OSError):  # at worst they go with the scheduler
            chosen = {"labelSelector": f"{_RUN}={site.name},{_NAME}!={SCHEDULER}"}
            self._namespace.request("DELETE", "jobs", params=chosen | _WITH_PODS)

    def delete_all(self) -> None:
        self._deleted.set()
        try:
            self._namespace.request("DELETE", f"jobs/{self._owner}", params=_WITH_PODS)
        except OSError as error:
            if self._uid:
                say(f"The Job {self._owner} could not be deleted ({error}). It ends by itself.")


def why_ended(pod: Spec, job: Spec) -> Trouble:
    status, end = pod.get("status", {}), _container(pod).get("state", {}).get("terminated", {})
    for each in [status, *status.get("conditions", ()), *job["status"].get("conditions", ())]:
        if {each.get("reason"), each.get("type")} & {"DeadlineExceeded", "DisruptionTarget"}:
            return Trouble(True, _words(each), "Choose steadier nodes with cluster.pod")
    if not pod or "deletionTimestamp" in pod["metadata"]:
        return Trouble(True, "its pod was deleted", "Look at `kubectl get events`")
    if end.get("reason") == "OOMKilled":
        limit = pod["spec"]["containers"][0]["resources"].get("limits", {}).get("memory", "none")
        return Trouble(True, f"OOMKilled, memory limit {limit}", "Raise cluster.memory")
    reason = _words(status) or f"{_words(end)}, exit status {end.get('exitCode')}"
    return Trouble(True, reason, "Check cluster.image, and that pods may reach each other")


def _container(pod: Spec) -> Spec:
    found = pod.get("status", {}).get("containerStatuses", ())
    return next((each for each in found if each["name"] in (SCHEDULER, "worker")), {})


def _words(state: Spec) -> str:
    return ": ".join(filter(None, (state.get("reason"), state.get("message", "").rstrip(". "))))
