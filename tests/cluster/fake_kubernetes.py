"""Stands in for Kubernetes: answers kr8s inside the process, and runs pods as local processes.

`python -m tests.cluster.fake_kubernetes ARGUMENTS` is the covflow command with both in place.
It writes to /mnt and /etc/hosts, so it belongs in namespaces of its own.
"""

import asyncio
import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import httpx
from kr8s._portforward import PortForward

KUBECONFIG = {
    "current-context": "fake",
    "contexts": [{"name": "fake", "context": {"cluster": "c", "user": "u", "namespace": "survey"}}],
    "clusters": [{"name": "c", "cluster": {"server": "http://127.0.0.1:1"}}],
}


def command_of(container):
    """The arguments and variables of a container, with $(NAME) expanded as the kubelet does."""
    variables = {each["name"]: each["value"] for each in container.get("env", [])}
    arguments = [re.sub(r"\$\((\w+)\)", lambda m: variables[m[1]], a) for a in container["args"]]
    return arguments, variables


def worker_container(name, cluster):
    """With the variable that the operator adds."""
    (container,) = cluster["worker"]["spec"]["containers"]
    added = {"name": "DASK_WORKER_NAME", "value": f"{name}-default-worker-0"}
    return container | {"env": [*container.get("env", []), added]}


class Api:
    """Records requests. `status` gives that of the scheduler's container, or None for no pod."""

    def __init__(self, status=lambda: None, refusal=None):
        self.status, self.refusal = status, refusal
        self.created, self.deleted, self.token = {}, [], 0

    def renew_token(self):
        """The old one expires, and the user's configuration holds the new one."""
        self.token += 1
        users = [{"name": "u", "user": {"token": str(self.token)}}]
        Path(os.environ["KUBECONFIG"]).write_text(json.dumps(KUBECONFIG | {"users": users}))

    def answer(self, request):
        path = request.url.path
        if path.startswith("/version"):
            return httpx.Response(200, json={"major": "1", "minor": "33", "gitVersion": "v1.33.0"})
        if request.headers.get("Authorization") != f"Bearer {self.token}":
            return httpx.Response(401, json={"message": "Unauthorized"})
        if self.refusal:
            return httpx.Response(self.refusal[0], json={"message": self.refusal[1]})
        if request.method == "POST":
            body = json.loads(request.content)
            assert path.endswith(f"/namespaces/survey/{body['kind'].lower()}s")
            self.create(body)
            return httpx.Response(201, json=body | {"metadata": body["metadata"] | {"uid": "u-1"}})
        if request.method == "DELETE":
            self.delete(path)
            return httpx.Response(200, json={"metadata": {"name": path.rpartition("/")[2]}})
        assert path == "/api/v1/namespaces/survey/pods"
        status = self.status()
        pod = {"metadata": {"name": "scheduler"}, "status": {"containerStatuses": [status]}}
        return httpx.Response(200, json={"metadata": {}, "items": [pod] if status else []})

    def create(self, body):
        self.created[body["kind"]] = body

    def delete(self, path):
        self.deleted.append(path)

    @contextlib.contextmanager
    def installed(self):
        async def handle(_, request):
            return self.answer(request)

        with (
            tempfile.NamedTemporaryFile("w") as config,
            mock.patch.dict(os.environ, KUBECONFIG=config.name),
            mock.patch.object(httpx.AsyncHTTPTransport, "handle_async_request", handle),
            mock.patch.object(PortForward, "_sync_sockets", forward),
        ):
            self.renew_token()
            yield self


async def forward(self, reader, writer):
    async def copy(source, target):
        with contextlib.suppress(OSError), contextlib.closing(target):
            while data := await source.read(2**16):
                target.write(data)

    pod_reader, pod_writer = await asyncio.open_connection("127.0.0.1", self.remote_port)
    await asyncio.gather(copy(reader, pod_writer), copy(pod_reader, writer))


class Operator(Api):
    def __init__(self):
        super().__init__(status=self.probe)
        self.pods = {}

    def probe(self):
        with socket.socket() as probe:
            return {"ready": probe.connect_ex(("127.0.0.1", 8786)) == 0}

    def create(self, body):
        super().create(body)
        if body["kind"] != "Secret":
            return
        for name, text in body["stringData"].items():
            Path("/mnt/tls", name).write_text(text)
        name, spec = body["metadata"]["name"], self.created["DaskJob"]["spec"]
        with open("/etc/hosts", "a") as hosts:
            print("127.0.0.1", f"{name}-scheduler", file=hosts)
        cluster = spec["cluster"]["spec"]
        for container in (
            *cluster["scheduler"]["spec"]["containers"],
            worker_container(name, cluster),
            *spec["job"]["spec"]["containers"],
        ):
            arguments, variables = command_of(container)
            self.pods[container["name"]] = subprocess.Popen(arguments, env=os.environ | variables)

    def delete(self, path):
        print("Running at deletion:", *(name for name, p in self.pods.items() if p.poll() is None))
        for pod in reversed(self.pods.values()):
            pod.terminate()
            pod.wait()


if __name__ == "__main__":
    from covflow.cli import main

    with Operator().installed():
        main(sys.argv[1:])
