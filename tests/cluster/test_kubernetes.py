"""No Kubernetes runs here. Objects are held to the schemas, and pods' commands run as processes."""

import asyncio
import contextlib
import copy
import functools
import importlib.util
import json
import re
import threading
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask_kubernetes.operator.controller import controller
from distributed import Client, LocalCluster

from covflow.cluster import kubernetes, kubernetes_spec, kubernetes_watchdog
from covflow.cluster.certificates import new_keys
from covflow.cluster.connect import connect
from covflow.errors import InputError, RunError
from covflow.workflow.cluster_settings import ClusterSettings
from tests.cluster.fake_kubernetes import Api, command_of, worker_container
from tests.machines import require, wait_for
from tests.workflows import contents, write_workflow
from validation.machines import HOLD, ROOT, machine

KEYS = {
    "kind": "kubernetes",
    "image": "covflow",
    "memory": "4GB",
    "volumes": {"/mnt/data": "covflow-data", "/mnt/again": "covflow-data"},
    "secrets": ["s3-keys"],
}
OBJECTS = {
    f"{each['kind']}/{each['metadata']['name']}": each
    for path in sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
} | {
    "generated job": kubernetes_spec.dask_job(ClusterSettings.parse(KEYS), "covflow-1"),
    "generated secret": kubernetes_spec.key_secret("covflow-1", "u-1", {"tls.crt": "text"}),
}
CLUSTERS = ["DaskJob/covflow-job", "DaskCluster/covflow-cluster", "generated job"]


@functools.cache
def operator_schema(kind):
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    (path,) = package.glob(f"**/crds/{kind.lower()}.yaml")
    definition = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}
    return strict(schema)


def strict(schema):
    """Kubernetes drops unknown keys in silence; here they are errors."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for inner in [*schema.get("properties", {}).values(), schema.get("items")]:
        if inner:
            strict(inner)
    return schema


def validate(thing):
    if thing["apiVersion"] == kubernetes_spec.API_VERSION:
        jsonschema.Draft4Validator(operator_schema(thing["kind"])).validate(thing)
    else:
        kubernetes_validate.validate(thing, "1.30", strict=True)


def cluster_of(thing):
    return thing["spec"]["cluster"]["spec"] if thing["kind"] == "DaskJob" else thing["spec"]


def built_by_operator(thing):
    """The scheduler's service, and the pods with their labels."""
    name, cluster = thing["metadata"]["name"], cluster_of(thing)
    meta = {}, thing["metadata"]["labels"]
    scheduler, worker = cluster["scheduler"], cluster["worker"]["spec"]
    deployments = [
        controller.build_scheduler_deployment_spec(name, scheduler["spec"], *meta),
        controller.build_worker_deployment_spec(name, "survey", name, "0", worker, *meta),
    ]
    pods = [{"apiVersion": "v1", "kind": "Pod"} | each["spec"]["template"] for each in deployments]
    if job := thing["spec"].get("job"):
        pods.append(controller.build_job_pod_spec(name, name, "survey", job["spec"], *meta))
    return controller.build_scheduler_service_spec(name, scheduler["service"], *meta), pods


@pytest.mark.parametrize("name", OBJECTS)
def test_objects_fit_their_schemas(name):
    validate(OBJECTS[name])


def test_the_schemas_catch_a_misspelt_key():
    job = copy.deepcopy(OBJECTS["generated job"])
    cluster_of(job)["worker"]["spec"]["containers"][0]["securityContext"]["runAsUsr"] = 1
    with pytest.raises(jsonschema.ValidationError, match="runAsUsr"):
        validate(job)


@pytest.mark.parametrize("name", CLUSTERS)
def test_the_operator_builds_valid_unprivileged_pods(name):
    service, pods = built_by_operator(OBJECTS[name])
    validate(service)
    assert service["spec"]["selector"].items() <= pods[0]["metadata"]["labels"].items()
    ports = {port["name"] for port in pods[0]["spec"]["containers"][0]["ports"]}
    assert {port["targetPort"] for port in service["spec"]["ports"]} == ports
    fenced = OBJECTS["NetworkPolicy/covflow"]["spec"]["podSelector"]["matchLabels"]
    for pod in pods:
        validate(pod)
        assert fenced.items() <= pod["metadata"]["labels"].items()
        spec = pod["spec"]
        assert spec["securityContext"]["runAsNonRoot"]
        user = spec["securityContext"]["runAsUser"]
        assert f"USER {user}:" in (ROOT / "deploy/Containerfile").read_text()
        volumes = sorted(volume["name"] for volume in spec["volumes"])
        for container in spec["containers"] + spec.get("initContainers", []):
            assert not container["securityContext"]["allowPrivilegeEscalation"]
            assert sorted({mount["name"] for mount in container["volumeMounts"]}) == volumes


@pytest.fixture
def node(tmp_path):
    """A network with only loopback, where /mnt and /etc/hosts are the test's."""
    require("unshare", "nsenter", "ip", "mount")
    for name in ("tls", "data"):
        (tmp_path / "mnt" / name).mkdir(parents=True)
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n")
    script = (
        "hostname localhost; ip link set lo up; ip address add 127.0.0.2/8 dev lo;"
        f'mount --bind "$0/mnt" /mnt; mount --bind "$0/hosts" /etc/hosts; {HOLD}'
    )
    kinds = ["--net", "--mount", "--uts"]
    # Workers are then copies of a process that has imported everything.
    environment = {"DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD": "fork"}
    with machine(["unshare", *kinds, "sh", "-ec", script, tmp_path], kinds, environment) as inside:
        yield inside


@pytest.fixture
def local_store(run, tmp_path):
    run(write_workflow(tmp_path, name="local"))
    return contents(tmp_path / "runs/local/counts.zarr")


def start_manifest(node, tmp_path, thing):
    """Start the scheduler and one worker, and wait as the job's first container does."""
    name, cluster = thing["metadata"]["name"], cluster_of(thing)
    for file, text in new_keys("kubernetes")[1].items():
        (tmp_path / "mnt/tls" / file).write_text(text)
    with (tmp_path / "hosts").open("a") as hosts:
        print("127.0.0.1", "covflow-job-scheduler", f"{name}-scheduler", file=hosts)
    for container in (*cluster["scheduler"]["spec"]["containers"], worker_container(name, cluster)):
        arguments, variables = command_of(container)
        pod = node.python(*arguments, env=variables)
    (wait,) = OBJECTS["DaskJob/covflow-job"]["spec"]["job"]["spec"]["initContainers"]
    node.output(*wait["args"])
    return pod


def listening(node):
    lines = node.output("ss", "--listening", "--tcp", "--numeric", "--no-header").splitlines()
    return {line.split()[3] for line in lines}


@pytest.mark.parametrize("name", CLUSTERS[:2])
def test_the_manifests_commands_give_the_local_store(node, tmp_path, local_store, name):
    worker = start_manifest(node, tmp_path, OBJECTS[name])
    write_workflow(tmp_path / "mnt/data", name="workflow")
    (driver,) = OBJECTS["DaskJob/covflow-job"]["spec"]["job"]["spec"]["containers"]
    arguments, variables = command_of(driver)
    command = node.python(*arguments, env=variables)
    assert command.wait() == 0, command.output
    assert contents(tmp_path / "mnt/data/run/counts.zarr") == local_store

    beyond_loopback = {address for address in listening(node) if not address.startswith("127.")}
    tls_port = re.search(r"Start worker at: +tls://.*(:\d+)", worker.output)
    beyond_loopback -= {f"0.0.0.0{tls_port[1]}", f"[::]{tls_port[1]}"}
    if name.startswith("DaskJob"):
        assert beyond_loopback == {"0.0.0.0:8786"}
    else:
        assert beyond_loopback == {"0.0.0.0:8786", "0.0.0.0:8787"}
        ask = (
            "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8787);"
            "c.request('GET', '/api/v1/adaptive_target'); print(c.getresponse().read().decode())"
        )
        assert json.loads(node.output("python", "-c", ask))["workers"] in (0, 1)


def test_the_generated_commands_give_the_local_store(node, tmp_path, local_store):
    workflow = write_workflow(tmp_path, cluster=KEYS)
    command = node.python("python", "-m", "tests.cluster.fake_kubernetes", "run", workflow)
    assert command.wait() == 0, command.output
    output = command.output
    assert contents(tmp_path / "runs/work/counts.zarr") == local_store
    assert "Running at deletion: scheduler worker watchdog" in output
    assert re.search("Start worker at: +tls://", output)
    assert not listening(node)


def test_the_watchdog_ends_only_when_the_driver_has_left(tmp_path):
    security, files = new_keys("kubernetes")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with LocalCluster(n_workers=0, security=security, **options) as cluster:
        arguments = cluster.scheduler_address, str(tmp_path), 30, 0.4
        thread = threading.Thread(target=kubernetes_watchdog.watch, args=arguments, daemon=True)
        with Client(cluster, set_as_default=False):
            thread.start()
            wait_for(lambda: kubernetes_watchdog.count_clients(cluster.scheduler) == 2)
            thread.join(1)
            assert thread.is_alive()
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("status", "error", "message"),
    [
        (None, RunError, "operator is running"),
        ({"ready": False}, RunError, "has not started"),
        ({"state": {"waiting": {"reason": "ImagePullBackOff"}}}, InputError, "cluster.image"),
    ],
)
def test_a_cluster_that_does_not_start_is_explained_and_deleted(status, error, message):
    settings = ClusterSettings.parse(KEYS | {"patience": 1e-6})
    with Api(lambda: status).installed() as api, pytest.raises(error, match=message):
        connect(settings).__enter__()
    name = api.created["DaskJob"]["metadata"]["name"]
    assert api.deleted == [f"/apis/kubernetes.dask.org/v1/namespaces/survey/daskjobs/{name}"]
    assert api.created["Secret"]["metadata"]["ownerReferences"][0]["uid"] == "u-1"
    for thing in api.created.values():
        validate(thing)


def test_an_expired_token_is_renewed_for_new_connections_and_the_clean_up(monkeypatch):
    tokens = []

    @contextlib.asynccontextmanager
    async def connect_websocket(client, **_):
        tokens.append(client.headers["Authorization"])
        yield

    async def open_connection(api):
        async with api.open_websocket(url="pods/scheduler/portforward"):
            pass

    @contextlib.contextmanager
    def forward(pod, *_, **__):
        asyncio.run(open_connection(pod.api))
        api.renew_token()
        yield 1

    monkeypatch.setattr("httpx_ws.aconnect_ws", connect_websocket)
    monkeypatch.setattr(kubernetes.Pod, "portforward", forward)
    monkeypatch.setattr(kubernetes, "checked_client", lambda *_: contextlib.nullcontext())
    with Api(lambda: {"ready": True}).installed() as api, connect(ClusterSettings.parse(KEYS)):
        pass
    assert tokens == ["Bearer 1", "Bearer 2"]
    assert len(api.deleted) == 1


def test_a_refusal_by_kubernetes_is_passed_on():
    api = Api(refusal=(404, "the server could not find the requested resource"))
    with api.installed(), pytest.raises(InputError, match=r"could not find.*Dask operator"):
        connect(ClusterSettings.parse(KEYS)).__enter__()


def test_missing_credentials_are_explained(monkeypatch):
    def no_credentials():
        raise ValueError("Unable to find valid credentials")

    monkeypatch.setattr(kubernetes.kr8s, "api", no_credentials)
    with pytest.raises(InputError, match="no Kubernetes cluster is configured"):
        connect(ClusterSettings.parse(KEYS)).__enter__()
