"""The objects and the messages. `python -m validation.kubernetes` runs them on a real cluster."""

import asyncio
import contextlib
import importlib.util
import json
import os
import time
from pathlib import Path

import httpx
import jsonschema
import kubernetes_validate
import pytest
import yaml
from anyio.from_thread import start_blocking_portal
from distributed.cli import dask_scheduler, dask_worker

from covflow.cluster import kubernetes
from covflow.cluster.keeper import Site
from covflow.errors import InputError, RunError
from covflow.workflow.cluster_settings import ClusterSettings
from tests.machines import wait_for
from validation.machines import ROOT

KEYS = {
    "kind": "kubernetes",
    "image": "covflow",
    "memory": "4GB",
    "volumes": {"/mnt/data": "covflow-data", "/mnt/again": "covflow-data"},
    "secrets": ["s3-keys"],
}


def generated(name, **keys):
    site = Site("covflow-1", Path("logs"), "tls://192.0.2.1:8786")
    return kubernetes.job(ClusterSettings.parse(KEYS | keys), site, name)


def pod_of(job):
    return job["spec"]["template"]["spec"]


OBJECTS = {
    f"{each['kind']}/{each['metadata']['name']}": each
    for path in sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
} | {name: generated(name) for name in ("scheduler", "worker1")}
STANDING = OBJECTS["DaskCluster/covflow-cluster"]["spec"]
PODS = {name: pod_of(thing) for name, thing in OBJECTS.items() if thing["kind"] == "Job"}
PODS |= {f"standing {role}": STANDING[role]["spec"] for role in ("scheduler", "worker")}


def strict(schema):
    """Kubernetes drops unknown keys in silence; here they are errors."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for inner in [*schema.get("properties", {}).values(), schema.get("items")]:
        if inner:
            strict(inner)
    return schema


def validate(thing):
    if not thing["apiVersion"].startswith("kubernetes.dask.org"):
        kubernetes_validate.validate(thing, "1.31", strict=True)
        return
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    (path,) = package.glob(f"**/crds/{thing['kind'].lower()}.yaml")
    definition = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(strict(schema)).validate(thing["spec"])


@pytest.mark.parametrize("name", OBJECTS)
def test_objects_fit_their_schemas(name):
    validate(OBJECTS[name])


def test_the_schemas_catch_a_misspelt_key():
    with pytest.raises(kubernetes_validate.ValidationError, match="nodeSelecter"):
        validate(generated("worker1", pod={"spec": {"nodeSelecter": {}}}))


@pytest.mark.parametrize("name", PODS)
def test_pods_are_unprivileged_and_dask_takes_their_commands(name):
    pod = PODS[name]
    assert pod["securityContext"]["runAsNonRoot"]
    user = pod["securityContext"]["runAsUser"]
    assert f"USER {user}:" in (ROOT / "deploy/Containerfile").read_text()
    (container,) = pod["containers"]
    assert not container["securityContext"]["allowPrivilegeEscalation"]
    volumes = sorted(volume["name"] for volume in pod["volumes"])
    assert sorted({mount["name"] for mount in container["volumeMounts"]}) == volumes
    program, role, *arguments = container["args"]
    if program == "dask":
        command = {"scheduler": dask_scheduler, "worker": dask_worker}[role].main
        options, rest, _ = command.make_parser(command.context_class(command)).parse_args(arguments)
        assert not rest
        (keys,) = (each for each in container["volumeMounts"] if each["name"] == "tls")
        assert options["tls_key"] == f"{keys['mountPath']}/tls.key"


def test_the_role_has_each_right_that_a_run_asks_for():
    rules = OBJECTS["Role/covflow-driver"]["rules"]
    given = {(verb, path) for rule in rules for verb in rule["verbs"] for path in rule["resources"]}
    asked = {(verb, path) for verb, paths in kubernetes.RIGHTS.items() for path in paths}
    assert given == asked | {("get", "pods")}  # which `kubectl logs` needs


def test_the_pod_key_is_merged_into_the_pods_that_it_names():
    worker = {"name": "worker", "resources": {"limits": {"cpu": "3"}}}
    worker["env"] = [{"name": "OMP_NUM_THREADS", "value": "2"}, {"name": "A", "value": "b"}]
    spec = {"nodeSelector": {"pool": "cpu"}, "containers": [{"imagePullPolicy": "Always"}, worker]}
    pod = {"metadata": {"labels": {"team": "a"}}, "spec": spec}
    jobs = [generated(name, pod=pod) for name in ("scheduler", "worker1")]
    for job in jobs:
        validate(job)
        assert job["metadata"]["labels"] == job["spec"]["template"]["metadata"]["labels"]
        assert job["metadata"]["labels"]["team"] == "a"
        assert pod_of(job)["nodeSelector"] == {"pool": "cpu"}
    (scheduler,), (worker,) = (pod_of(job)["containers"] for job in jobs)
    assert scheduler == PODS["scheduler"]["containers"][0] | {"imagePullPolicy": "Always"}
    assert worker["imagePullPolicy"] == "Always"
    assert worker["resources"] == {"limits": {"cpu": "3", "memory": "4000000000"}}
    variables = [(each["name"], each["value"]) for each in worker["env"]]
    assert len(variables) == len(dict(variables))
    assert {("OMP_NUM_THREADS", "2"), ("MKL_NUM_THREADS", "1"), ("A", "b")} <= set(variables)
    assert {"/mnt/data", "/mnt/again"} <= {each["mountPath"] for each in worker["volumeMounts"]}
    assert generated("worker1") == OBJECTS["worker1"]


def test_only_an_image_that_names_no_registry_is_taken_from_the_node():
    assert PODS["worker1"]["containers"][0]["imagePullPolicy"] == "IfNotPresent"
    assert "imagePullPolicy" not in pod_of(generated("worker1", image="a/b"))["containers"][0]


class Api:
    """Answers kr8s inside the process. A Job has a pod if `pods` gives one for its name."""

    def __init__(self, config):
        self.config, self.token, self.denied = config, 0, ()
        self.created, self.requests, self.events, self.failed = [], [], [], set()
        self.pods = {"scheduler": pod("Running", ready=True, name="scheduler")}
        self.renew_token()

    def renew_token(self):
        self.token += 1
        context = {"cluster": "c", "user": "u", "namespace": "survey"}
        login = {"current-context": "c", "contexts": [{"name": "c", "context": context}]}
        login["clusters"] = [{"name": "c", "cluster": {"server": "http://127.0.0.1:1"}}]
        login["users"] = [{"name": "u", "user": {"token": str(self.token)}}]
        self.config.write_text(json.dumps(login))

    async def handle(self, request):
        if request.url.path.startswith("/version"):
            return httpx.Response(200, json={"gitVersion": "v1.33.0"})
        if request.headers.get("Authorization") != f"Bearer {self.token}":
            return httpx.Response(401, json={"message": "Unauthorized"})
        body = json.loads(request.content or "{}")
        self.requests.append((request.method, request.url.path, body))
        if request.url.path.endswith("/log"):
            return httpx.Response(200, text="last words")
        return httpx.Response(200, json=self.answer(request.method, request.url.path, body))

    def answer(self, method, path, body):
        if path.endswith("reviews"):
            asked = body["spec"]["resourceAttributes"]
            return {"status": {"allowed": asked["verb"] not in self.denied}}
        if method == "POST":
            validate(body)
            self.created.append(body)
            return {"metadata": {"uid": body["metadata"]["name"]}}
        found = {"jobs": [], "pods": [], "events": self.events}
        for job in (each for each in self.created if each["kind"] == "Job"):
            metadata = job["metadata"] | {"uid": job["metadata"]["name"]}
            name = metadata["name"].rpartition("-")[2]
            status = {"failed": 1} if name in self.failed else {}
            found["jobs"].append({"metadata": metadata, "status": status})
            if name in self.pods:
                found["pods"].append({"metadata": metadata, "spec": pod_of(job)} | self.pods[name])
        return {"items": found.get(path.rpartition("/")[2])}

    def warn(self, name, reason, message):
        about = {"uid": f"covflow-1-{name}"}
        self.events.append({"involvedObject": about, "reason": reason, "message": message})


def pod(phase, conditions=(), **container):
    containers = [{"name": "worker"} | container] if container else []
    status = {"phase": phase, "podIP": "192.0.2.1", "conditions": conditions}
    return {"status": status | {"containerStatuses": containers}}


@pytest.fixture
def api(tmp_path, monkeypatch):
    api = Api(tmp_path / "config")
    monkeypatch.setenv("KUBECONFIG", str(api.config))
    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", api.handle)
    monkeypatch.setattr(kubernetes.Namespace, "forward", lambda *_: 1)
    return api


@pytest.fixture
def site(tmp_path):
    return Site("covflow-1", tmp_path / "logs")


@contextlib.contextmanager
def started(site, **keys):
    settings = ClusterSettings.parse(KEYS | keys)
    with kubernetes.scheduler_pod(settings, site, {"tls.crt": "text"}) as (pods, _, _):
        pods.start(site, 0, "worker1")
        yield pods


def test_one_job_owns_all_and_has_a_deadline_that_the_driver_puts_off(api, site, monkeypatch):
    def deadlines():
        patches = [body for verb, _, body in api.requests if verb == "PATCH"]
        return [patch["spec"]["activeDeadlineSeconds"] for patch in patches]

    monkeypatch.setattr(kubernetes, "_RENEW_SECONDS", 0.05)
    with started(site) as pods:
        later = time.time() + 1000
        monkeypatch.setattr(time, "time", lambda: later)
        api.renew_token()
        wait_for(lambda: max(deadlines(), default=0) >= 1120)
        assert pods.alive(site) == {"scheduler", "worker1"}
    owner, *owned = api.created
    assert owner["spec"]["activeDeadlineSeconds"] == 120
    assert owner["spec"]["ttlSecondsAfterFinished"] == 60
    assert [each["kind"] for each in owned] == ["Secret", "Job"]
    for each in owned:
        assert [o["uid"] for o in each["metadata"]["ownerReferences"]] == ["covflow-1-scheduler"]
    path = "/apis/batch/v1/namespaces/survey/jobs/covflow-1-scheduler"
    assert ("DELETE", path, {}) in api.requests


def test_lacking_rights_are_named_before_anything_is_made(api, site):
    api.denied = "patch", "get"
    message = "survey you may not get pods/log, get pods/portforward, patch jobs. .*driver-role"
    with pytest.raises(InputError, match=message), started(site):
        pass
    assert not api.created


@pytest.mark.parametrize(
    ("waiting", "warning", "message"),
    [
        ("CreateContainerConfigError", 'secret "s3-keys" not found', "cluster.secrets"),
        ("ImagePullBackOff", 'Back-off pulling image "covflow"', "cluster.image"),
        (None, "failed quota: q: must specify limits.memory for: worker", "cluster.memory"),
        (None, "maximum cpu usage per Container is 1, but limit is 2", "threads and pod"),
    ],
)
def test_a_pod_that_can_never_start_ends_a_run_with_no_worker(api, site, waiting, warning, message):
    if waiting:
        api.pods["worker1"] = pod(
            "Pending", state={"waiting": {"reason": waiting, "message": warning}}
        )
    else:
        api.warn("worker1", "FailedCreate", warning)
    with started(site) as pods:
        with pytest.raises(InputError, match=f"worker1 cannot start .*{warning}.*{message}"):
            pods.alive(site)
        api.pods["worker2"] = pod("Running")
        pods.start(site, 1, "worker2")
        assert "worker1" in pods.alive(site)


def test_a_wait_is_explained_once_and_for_as_long_as_it_lasts(api, site, capsys):
    with started(site) as pods:
        for used in (1, 2):
            api.warn("worker1", "FailedCreate", f"exceeded quota: q, used: {used}Gi")
            pods.alive(site)
        assert site.reason("worker1") == " (FailedCreate: exceeded quota: q, used: 2Gi)"
        api.pods["worker1"] = pod("Pending")
        api.warn("worker1", "FailedScheduling", "1 Insufficient cpu.")
        pods.alive(site)
        api.pods["worker1"] = pod("Pending", state={"waiting": {"reason": "ContainerCreating"}})
        pods.alive(site)
        assert site.troubles == {"worker1": (False, "ContainerCreating", "")}
        api.pods["worker1"] = pod("Running")
        pods.alive(site)
        assert not site.troubles
    assert capsys.readouterr().err.splitlines()[1:] == [
        "The pod of worker1 is waiting (FailedCreate: exceeded quota: q, used: 1Gi).",
        "The pod of worker1 is waiting (FailedScheduling: 1 Insufficient cpu).",
    ]


def terminated(reason, status, *conditions):
    return pod("Failed", conditions, state={"terminated": {"reason": reason, "exitCode": status}})


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        (terminated("OOMKilled", 137), "OOMKilled, memory limit 512Mi"),
        (terminated("Error", 1), "Error, exit status 1"),
        (terminated("Error", 137, {"type": "DisruptionTarget", "reason": "Spot"}), "Spot"),
        (None, "its pod was deleted"),
    ],
)
def test_a_lost_worker_leaves_its_reason_and_its_log(api, site, ending, reason):
    api.failed.add("worker1")
    api.pods |= {"worker1": ending} if ending else {}
    with started(site, memory="512Mi") as pods:
        assert pods.alive(site) == {"scheduler"}
    assert site.troubles["worker1"][:2] == (True, reason)
    assert site.read_log("worker1") == ("last words" if ending else "")


def test_a_scheduler_that_does_not_start_is_explained_and_deleted(api, site):
    api.pods["scheduler"] = pod("Pending")
    api.warn("scheduler", "FailedScheduling", "1 Insufficient memory.")
    with pytest.raises(RunError, match=r"not started.*Insufficient"), started(site, patience=1e-6):
        pass
    assert api.requests[-1][0] == "DELETE"
    api.pods["scheduler"], api.failed = terminated("Error", 1), {"scheduler"}
    with pytest.raises(RunError, match=r"cannot run.*\n  last words"), started(site):
        pass


def test_each_forwarded_connection_has_a_fresh_token(api, monkeypatch):
    @contextlib.asynccontextmanager
    async def connect_websocket(client, **_):
        yield client.headers["Authorization"]

    async def token():
        async with kubernetes._open_websocket(url="pods/scheduler/portforward") as header:
            return header

    monkeypatch.setattr("httpx_ws.aconnect_ws", connect_websocket)
    assert asyncio.run(token()) == "Bearer 1"
    api.renew_token()
    assert asyncio.run(token()) == "Bearer 2"


def test_a_driver_in_a_pod_takes_its_own_namespace(api, tmp_path, monkeypatch):
    async def load_account(auth):
        auth.server = "http://127.0.0.1:1"

    os.remove(api.config)
    (tmp_path / "namespace").write_text("mine")
    monkeypatch.setattr(kubernetes, "_OWN_NAMESPACE", tmp_path / "namespace")
    monkeypatch.setattr("kr8s._auth.KubeAuth._load_service_account", load_account)
    with start_blocking_portal() as portal:
        assert kubernetes.Namespace(None, portal).name == "mine"
        assert kubernetes.Namespace("other", portal).name == "other"


def test_missing_credentials_are_explained(api, site, monkeypatch):
    os.remove(api.config)
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    with pytest.raises(InputError, match="no Kubernetes cluster answers"), started(site):
        pass
