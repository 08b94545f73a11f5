"""Runs on a real Kubernetes of one node, launched in each way and with faults. It needs root.

    python -m validation.kubernetes [--case quota] [--scratch FOLDER [--reuse-image]]

It builds deploy/Containerfile on a small Debian, which takes some minutes and 8 GB of disk. Each
case has a namespace of its own, under the "restricted" Pod Security level, and its driver has only
the rights of driver-role.yaml. Each store must equal a local run's, and nothing may be left.
"""

import argparse
import contextlib
import functools
import importlib.util
import json
import os
import re
import shutil
import ssl
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import tomli_w
import yaml

from validation.machines import ROOT
from validation.processes import contents

PROGRAMS = {
    "apt-get install": {
        **{name: name for name in ("containerd", "runc", "buildah", "catatonit", "debootstrap")},
        "iptables": "iptables",
        "ip": "iproute2",
        "openssl": "openssl",
        "sysctl": "procps",
        "/usr/lib/cni/bridge": "containernetworking-plugins",
    },
    "micromamba install --channel conda-forge": {
        "kube-apiserver": "kubernetes-server",
        "kubelet": "kubernetes-node",
        "kubectl": "kubernetes-client",
        "etcd": "etcd",
        "coredns": "coredns",
    },
}
DATA, DEPLOY = Path("/mnt/data"), ROOT / "deploy/kubernetes"
WORKFLOW = {
    "mocks": {"generator": "poisson", "count": 24, "density": 4e-4},
    "geometry": {"box": [100, 100, 100]},
    "randoms": {"subsets": 2},
    "bins": {"s": {"start": 10, "stop": 40, "step": 10}, "mu": 4, "los": "z"},
    "reduce": {"ells": [0]},
}
CLUSTER = {
    "kind": "kubernetes",
    "image": "covflow",
    "memory": "1Gi",
    "volumes": {str(DATA): "covflow-data"},
}
GATE = "12-0"  # the mock and the subset at which a run is held, for a fault to strike
TIMEOUT, CAUSE_SECONDS = 300, 60
JOB_KEPT_SECONDS = 20  # in place of the manifest's day
_SWELL = f"""
import os, socket, threading, time
from covflow.measure.job import Job

def swell(*_):
    return [b"x" * 2**26 for _ in range(32)]

def swell_on_demand():
    while not os.path.exists("{DATA}/swell-" + socket.gethostname()):
        time.sleep(0.1)
    swell()

threading.Thread(target=swell_on_demand, daemon=True).start()
if os.path.exists("{DATA}/swell-always"):
    Job.load = swell
"""


def lacking() -> list[str]:
    """What to do before this can run."""
    steps = ["Run it as root."] * (os.geteuid() != 0)
    if not Path("/sys/fs/cgroup/memory").is_dir():
        steps.append("Use a machine with cgroup v1.")
    for command, packages in PROGRAMS.items():
        if names := [package for name, package in packages.items() if not shutil.which(name)]:
            steps.append(f"Install, and have on PATH: {command} {' '.join(names)}")
    if not importlib.util.find_spec("dask_kubernetes"):
        steps.append("Install: pip install '.[test]'")
    return steps


def build_image(scratch: Path) -> None:
    """No image is pulled. The base trusts the certificates that this machine trusts."""
    base, log = scratch / "base", scratch / "build.log"
    print(f"Building the image; see {log}.", file=sys.stderr)
    with log.open("w") as file, tempfile.TemporaryDirectory(dir=scratch) as images:
        call = functools.partial(subprocess.run, check=True, stdout=file, stderr=file, cwd=ROOT)
        if not (base / "usr/bin/python3").exists():
            packages = "--include=python3,python3-venv,ca-certificates"
            call(["debootstrap", "--variant=minbase", packages, "bookworm", base])
        trusted = "/etc/ssl/certs/ca-certificates.crt"
        shutil.copy(ssl.get_default_verify_paths().cafile or trusted, f"{base}{trusted}")
        buildah = ["buildah", "--storage-driver=vfs", f"--root={images}", f"--runroot={images}/run"]
        call([*buildah, "from", "--name=base", "scratch"])
        call([*buildah, "add", "base", base, "/"])
        call([*buildah, "config", f"--env=PIP_CERT={trusted}", "--env=PATH=/usr/bin:/bin", "base"])
        call([*buildah, "commit", "--rm", "base", "localhost/base"])
        recipe = "--file=deploy/Containerfile", "--build-arg=BASE_IMAGE=localhost/base"
        call([*buildah, "build", "--isolation=chroot", *recipe, "--tag=localhost/covflow", "."])
        (scratch / "image.tar").unlink(missing_ok=True)
        call([*buildah, "push", "localhost/covflow", f"docker-archive:{scratch}/image.tar:covflow"])


def wait_for(condition: Callable[[], Any], what: str, seconds: float = TIMEOUT) -> Any:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(1)
    return result


def manifest(name: str) -> list[dict]:
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def store(run: Path) -> dict[str, bytes]:
    """Its files, less the versions of the packages, which may be newer in the image."""
    files = contents(run / "counts.zarr")
    files["zarr.json"], count = re.subn(rb'versions\\":\[.*?\]', b"", files["zarr.json"])
    assert count == 1
    return files


class Namespace:
    """With the volume, the role and a login that has only that role."""

    def __init__(self, name: str, folder: Path, expected: dict[str, bytes]) -> None:
        self.name, self.folder, self.expected = name, folder, expected
        self.stack = contextlib.ExitStack()
        self.waits: dict[str, list[float]] = {"cause": [], "empty": []}  # in seconds
        self.kubectl("create", "namespace", name)
        self.kubectl("label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted")
        volume = {"capacity": {"storage": "100Gi"}, "accessModes": ["ReadWriteMany"]}
        volume |= {"hostPath": {"path": str(folder)}}
        volume |= {"claimRef": {"namespace": name, "name": "covflow-data"}}
        self.add("PersistentVolume", volume)
        for file in ("storage.yaml", "driver-role.yaml", "network-policy.yaml"):
            self.kubectl("apply", "-f", DEPLOY / file)
        shutil.copy(ROOT / "validation/gates.py", DATA)
        (DATA / "swell.py").write_text(_SWELL)

    def kubectl(self, *words: object, given: object = None) -> str:
        command = ["kubectl", f"--namespace={self.name}", *map(str, words)]
        done = subprocess.run(command, input=json.dumps(given), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def add(self, kind: str, spec: dict) -> None:
        thing = {"apiVersion": "v1", "kind": kind, "metadata": {"name": self.name}, "spec": spec}
        self.kubectl("apply", "-f", "-", given=thing)

    def things(self, kinds: str = "all,secrets") -> list[str]:
        return self.kubectl("get", kinds, "--output=name").split()

    def write_workflow(self, **keys: Any) -> None:
        preload = [f"--preload={DATA}/{name}.py" for name in ("gates", "swell")]
        worker = {"name": "worker", "args": preload, "env": [{"name": "GATES", "value": str(DATA)}]}
        cluster = CLUSTER | {"pod": {"spec": {"containers": [worker]}}} | keys
        cluster = {key: value for key, value in cluster.items() if value is not None}
        (DATA / "workflow.toml").write_text(tomli_w.dumps(WORKFLOW | {"cluster": cluster}))

    def spawn(self, log: str, *command: object, **options: Any) -> subprocess.Popen:
        with (DATA / log).open("w") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, cwd=DATA, **options)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def evict(self, pod: str) -> None:
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/{self.name}/pods/{pod}/eviction"
        self.kubectl("create", "--raw", path, "-f", "-", given=eviction)

    def check_ending(self) -> None:
        assert store(DATA / "run") == self.expected, "the store differs from a local run's"
        self.check_empty()

    def check_empty(self, seconds: float = 60) -> None:
        self.timed("empty", lambda: not self.things(), "the namespace to be empty", seconds)

    def timed(self, kind: str, condition: Callable[[], Any], what: str, seconds: float) -> None:
        start = time.monotonic()
        wait_for(condition, what, seconds)
        self.waits[kind].append(time.monotonic() - start)


class Outside:
    """`covflow run` as a process beside the cluster."""

    def __init__(self, space: Namespace, account: str = "covflow-driver", *flags: str) -> None:
        login = yaml.safe_load(Path(os.environ["KUBECONFIG"]).read_text())
        login["users"][0]["user"] = {"token": space.kubectl("create", "token", account).strip()}
        login["contexts"][0]["context"]["namespace"] = space.name
        (DATA / "login").write_text(json.dumps(login))
        self.space, self._log = space, f"driver-{len([*DATA.glob('driver-*')])}.log"
        command = sys.executable, "-m", "covflow", "run", "workflow.toml", "--output=run", *flags
        # The workers are another user, and must be able to write to its folders.
        options = {"env": os.environ | {"KUBECONFIG": f"{DATA}/login"}, "umask": 0}
        self.process = space.spawn(self._log, *command, **options)

    def output(self) -> str:
        return (DATA / self._log).read_text()

    def wait(self, status: int = 0, seconds: float = TIMEOUT) -> None:
        assert self.process.wait(seconds) == status, self.output()
        assert "Traceback" not in self.output(), self.output()


class AsJob:
    """job.yaml, started by the manual's command."""

    def __init__(self, space: Namespace) -> None:
        self.space, self._logs = space, {}
        (job,) = manifest("job.yaml")
        job["spec"]["ttlSecondsAfterFinished"] = JOB_KEPT_SECONDS
        space.kubectl("replace", "--force", "-f", "-", given=job)

    def pod(self) -> str:
        options = "--selector=job-name=covflow-job", "--field-selector=status.phase=Running"
        return self.space.kubectl(
            "get", "pods", *options, "-o", "jsonpath={.items[*].metadata.name}"
        )

    def output(self) -> str:
        for pod in self.space.things("pods"):
            with contextlib.suppress(AssertionError):  # it has not begun, or has just gone
                if pod.startswith("pod/covflow-job-"):
                    self._logs[pod] = self.space.kubectl("logs", pod)
        text = "".join(self._logs.values())
        (DATA / "job.log").write_text(text)
        return text

    def wait(self) -> None:
        def ending() -> list[str]:
            found = self.space.kubectl("get", "job/covflow-job", "-o", "jsonpath={..type}")
            self.output()
            return re.findall(r"\b(?:Complete|Failed)\b", found.replace("FailJob", ""))

        assert "Complete" in wait_for(ending, "the Job to end"), self.output()
        assert "Traceback" not in self.output(), self.output()


def says(driver: Outside | AsJob, pattern: str) -> None:
    def is_said() -> bool:
        return bool(re.search(pattern, " ".join(driver.output().split())))

    driver.space.timed("cause", is_said, pattern, CAUSE_SECONDS)


@contextlib.contextmanager
def held() -> Iterator[Callable[[], str]]:
    """Holds the run half way. The function waits for one more pod to get there, and names it."""
    seen: set[Path] = set()

    def next_pod() -> str:
        sign = wait_for(lambda: set(DATA.glob("held-*")) - seen, "a worker to count").pop()
        seen.add(sign)
        return sign.name.removeprefix("held-").removesuffix(f"-{GATE}")

    (DATA / f"hold-{GATE}").touch()
    yield next_pod
    (DATA / f"hold-{GATE}").unlink()


def no_fault(launch: type, space: Namespace) -> None:
    space.write_workflow(pod=None)
    launch(space).wait()
    space.check_ending()


def lost_workers(launch: type, space: Namespace) -> None:
    """One is deleted, the next is evicted, and the third is killed for its memory."""
    space.write_workflow()
    with held() as next_pod:
        driver = launch(space)
        space.kubectl("delete", "pod", next_pod())
        says(driver, r"worker1, which ended \(its pod was deleted")
        space.evict(next_pod())
        says(driver, "worker2, which ended")
        (DATA / f"swell-{next_pod()}").touch()
        says(driver, r"worker3, which ended \(OOMKilled, memory limit 1Gi")
    driver.wait()
    assert "Start worker at" in next(DATA.glob("covflow-logs/*/worker3.log")).read_text()
    space.check_ending()


def evicted_driver(space: Namespace) -> None:
    """The driver is evicted, its successor is killed outright, and then a scheduler is evicted."""
    space.write_workflow()
    with held() as next_pod:
        driver = AsJob(space)
        next_pod(), driver.output()
        space.evict(driver.pod())
        next_pod(), driver.output()
        status = "jsonpath={.status.containerStatuses[0].containerID}"
        container = space.kubectl("get", "pod", driver.pod(), "-o", status).rpartition("/")[2]
        subprocess.run(
            ["ctr", "-n", "k8s.io", "tasks", "kill", "-s", "KILL", container], check=True
        )
        run = next_pod().partition("-worker")[0]
        (scheduler,) = (pod for pod in space.things("pods") if f"{run}-scheduler" in pod)
        space.evict(scheduler.removeprefix("pod/"))
        next_pod()
    driver.wait()
    space.check_ending()


def killed_driver(space: Namespace) -> None:
    """Nothing starts a driver outside the cluster again, so the same command is given anew."""
    space.write_workflow(workers=3)  # of which two find no room, and never start
    with held() as next_pod:
        driver = Outside(space)
        next_pod()
        time.sleep(150)  # longer than the Job's first deadline
        assert driver.process.poll() is None, driver.output()
        driver.process.kill()
        space.check_empty(240)
    Outside(space).wait()
    space.check_ending()


def job_again(space: Namespace) -> None:
    space.write_workflow(secrets=["s3-keys"])
    says(AsJob(space), 'Error: .*secret "s3-keys" not found')
    space.kubectl("create", "secret", "generic", "s3-keys", "--from-literal=KEY=value")
    AsJob(space).wait()
    space.kubectl("delete", "secret", "s3-keys")
    space.check_ending()


def standing_cluster(space: Namespace) -> None:
    """cluster.yaml, with the operator as a process. It comes last, as it installs that."""
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    space.kubectl("create", "-f", next(package.glob("**/crds")))
    # `kubectl wait` fails on one that has no conditions yet.
    count, listing = len(space.things("crd")), ("get", "crd", "--output=json")
    wait_for(lambda: space.kubectl(*listing).count("InitialNamesAccepted") == count, "definitions")
    operator = "-m", "dask_kubernetes.operator.controller", "--all-namespaces"
    space.spawn("operator.log", sys.executable, "-m", "kopf", "run", *operator)
    keys = {
        "tls_ca": f"{DATA}/tls.crt",
        "tls_cert": f"{DATA}/tls.crt",
        "tls_key": f"{DATA}/tls.key",
    }
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=covflow -keyout tls.key -out tls.crt"
    )
    space.spawn("openssl.log", *request.split()).wait()
    files = f"--cert={keys['tls_cert']}", f"--key={keys['tls_key']}"
    space.kubectl("create", "secret", "tls", "covflow-tls", *files)
    cluster, autoscaler = manifest("cluster.yaml")
    cluster["spec"]["worker"]["spec"]["containers"][0]["resources"]["requests"]["cpu"] = "500m"
    autoscaler["spec"]["maximum"] = 2
    for thing in (cluster, autoscaler):
        space.kubectl("apply", "-f", "-", given=thing)
    wait_for(lambda: any("scheduler" in pod for pod in space.things("pods")), "the scheduler")
    space.kubectl(
        "wait",
        "--for=condition=Ready",
        "pod",
        "-l",
        "dask.org/component=scheduler",
        "--timeout=120s",
    )
    time.sleep(5)  # for the service to lead to it
    space.write_workflow(
        kind=None, address=f"tls://covflow-cluster-scheduler.{space.name}:8786", **keys
    )
    Outside(space).wait()
    space.kubectl("delete", "-f", DEPLOY / "cluster.yaml", "--ignore-not-found")
    space.kubectl("delete", "secret", "covflow-tls")
    space.check_ending()


def refused(space: Namespace, pattern: str, account: str = "covflow-driver", **keys: Any) -> None:
    space.write_workflow(**keys)
    driver = Outside(space, account)
    says(driver, f"Error: .*{pattern}")
    driver.wait(2)
    space.check_empty()


def quota(space: Namespace) -> None:
    """It demands a limit, and then has no room until it is raised."""
    space.add("ResourceQuota", {"hard": {"limits.memory": "2560Mi"}})
    wait_for(lambda: "used" in space.kubectl("get", "quota", "-o", "json"), "the quota")
    refused(space, "must specify limits.memory.*cluster.memory", memory=None)
    space.write_workflow()
    driver = Outside(space)
    says(driver, "worker1 is waiting .*exceeded quota")
    space.add("ResourceQuota", {"hard": {"limits.memory": "3Gi"}})
    driver.wait()
    space.check_ending()


def limit_range(space: Namespace) -> None:
    limits = {"default": {"cpu": "500m", "memory": "512Mi"}, "max": {"cpu": "1", "memory": "2Gi"}}
    space.add("LimitRange", {"limits": [{"type": "Container"} | limits]})
    refused(space, "maximum cpu usage per Container is 1", threads=2)
    no_fault(Outside, space)


def full_node(space: Namespace) -> None:
    space.write_workflow(threads=2 * os.cpu_count())
    driver = Outside(space)
    says(driver, "worker1 is waiting .*Insufficient cpu")
    page = re.findall(r"This run: +(\S+)", driver.output())[0]
    wait_for(lambda: "Insufficient cpu" in httpx.get(page, trust_env=False).text, "the page", 20)
    driver.process.terminate()
    driver.wait(130)
    space.check_empty()


def tainted_node(space: Namespace) -> None:
    """Two workers, on a node that takes only pods with the right settings."""
    space.kubectl("taint", "node", "node1", "survey:NoSchedule")
    space.stack.callback(space.kubectl, "taint", "node", "node1", "survey-")
    spec = {
        "nodeSelector": {"kubernetes.io/hostname": "node1"},
        "tolerations": [{"key": "survey", "operator": "Exists"}],
        "containers": [
            {"imagePullPolicy": "Never"},
            {"name": "worker", "resources": {"requests": {"cpu": "500m"}}},
        ],
    }
    space.write_workflow(workers=2, pod={"spec": spec})
    driver = Outside(space)
    driver.wait()
    assert "Insufficient" not in driver.output(), driver.output()
    space.check_ending()


def too_little_memory(space: Namespace) -> None:
    """Every mock needs more than the limit. Under a tiny limit a worker would crawl, not die."""
    space.write_workflow()
    (DATA / "swell-always").touch()
    driver = Outside(space)
    driver.wait(1, 3 * TIMEOUT)
    says(driver, "Error: .*OOMKilled, memory limit 1Gi.*Raise cluster.memory")
    assert [*DATA.glob("covflow-logs/*/worker1.log")]
    space.check_empty()


def mistakes(space: Namespace) -> None:
    refused(space, "you may not create jobs, .* get pods/log, .*driver-role.yaml", "default")
    refused(space, 'secret "s3-keys" not found.*cluster.secrets', secrets=["s3-keys"])
    refused(space, 'unknown field .*nodeSelecter"', pod={"spec": {"nodeSelecter": {"a": "b"}}})
    never = {"spec": {"containers": [{"imagePullPolicy": "Never"}]}}
    refused(space, "ErrImageNeverPull.*cluster.image", image="other", pod=never)


CASES: dict[str, Callable[[Namespace], None]] = {
    "outside": functools.partial(no_fault, Outside),
    "outside-lost-workers": functools.partial(lost_workers, Outside),
    "outside-killed-driver": killed_driver,
    "job": functools.partial(no_fault, AsJob),
    "job-lost-workers": functools.partial(lost_workers, AsJob),
    "job-evicted-driver": evicted_driver,
    "job-again": job_again,
    "quota": quota,
    "limit-range": limit_range,
    "full-node": full_node,
    "tainted-node": tainted_node,
    "too-little-memory": too_little_memory,
    "mistakes": mistakes,
    "standing-cluster": standing_cluster,
}


def run_cases(scratch: Path, names: list[str]) -> int:
    """Beside the cluster, and in its namespaces."""
    image = ["ctr", "--namespace", "k8s.io", "images", "import", scratch / "image.tar"]
    subprocess.run(image, check=True, stdout=subprocess.DEVNULL)
    local = scratch / "cases/local.toml"
    local.write_text(tomli_w.dumps(WORKFLOW))
    command = [sys.executable, "-m", "covflow", "run", local, "--output", local.with_suffix("")]
    subprocess.run([*command, "--workers=1"], check=True, capture_output=True)
    expected, failures = store(local.with_suffix("")), 0
    print("| Case | Result | Longest wait for a cause (s) | Until all is gone (s) |")
    print("| --- " * 4 + "|", flush=True)
    for name in names:
        folder = scratch / "cases" / name
        folder.mkdir()
        folder.chmod(0o777)
        subprocess.run(["mount", "--mkdir", "--bind", folder, DATA], check=True)
        space, result = Namespace(name, folder, expected), "passed"
        try:
            with space.stack:
                CASES[name](space)
        except (AssertionError, subprocess.TimeoutExpired):
            print(traceback.format_exc(), space.kubectl("get", "all,events"), file=sys.stderr)
            result, failures = "FAILED", failures + 1
            space.kubectl("delete", "jobs,pods", "--all")
        waits = " | ".join(f"{max(each):.0f}" if each else "" for each in space.waits.values())
        print(f"| {name} | {result} | {waits} |", flush=True)
    return int(failures > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--scratch", type=Path, help="keeps the image, and the logs of each case")
    parser.add_argument("--reuse-image", action="store_true", help="that of an earlier --scratch")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        return run_cases(
            options.scratch, [name for name in CASES if name in (options.case or CASES)]
        )
    if steps := lacking():
        sys.exit("\n".join(["This needs a Kubernetes of its own.", *steps]))
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (options.scratch or Path(temporary)).resolve()
        shutil.rmtree(scratch / "cases", ignore_errors=True)
        (scratch / "cases").mkdir(parents=True)
        if not (options.reuse_image and (scratch / "image.tar").exists()):
            build_image(scratch)
        with tempfile.TemporaryDirectory(dir=scratch) as state:
            again = sys.executable, "-m", "validation.kubernetes", *sys.argv[1:], "--inside"
            command = [ROOT / ".ci/with-kubernetes", state, *again, f"--scratch={scratch}"]
            return subprocess.run(command, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
