"""The Kubernetes objects of one run: a DaskJob for the Dask operator, and its keys."""

from typing import Any

from covflow.cluster import workers
from covflow.workflow.cluster_settings import ClusterSettings, memory_bytes

API_VERSION = "kubernetes.dask.org/v1"
SCHEDULER_PORT, DASHBOARD_PORT = 8786, 8787
KEY_FOLDER = "/mnt/tls"
USER = 1000  # that of deploy/Containerfile

Spec = dict[str, Any]


def dask_job(settings: ClusterSettings, name: str) -> Spec:
    """The operator deletes a job's cluster when the job's own pod ends. Here that pod only
    waits for the driver to leave, so that a driver that is killed leaves nothing running."""
    # The address that the operator hands to pods begins with tcp://.
    address = f"tls://{name}-scheduler:{SCHEDULER_PORT}"
    watch = [
        "python",
        "-m",
        "covflow.cluster.kubernetes_watchdog",
        address,
        KEY_FOLDER,
        str(settings.patience),
    ]
    watchdog = _pod(settings, name, "watchdog", watch, {"cpu": "50m", "memory": "256Mi"})
    cluster = {
        "scheduler": _scheduler(settings, name),
        "worker": {"replicas": settings.workers or 1, "spec": _worker(settings, name, address)},
    }
    return {
        "apiVersion": API_VERSION,
        "kind": "DaskJob",
        "metadata": {"name": name, "labels": {"app.kubernetes.io/name": "covflow"}},
        "spec": {
            "job": {"spec": watchdog | {"restartPolicy": "Never"}},
            "cluster": {"spec": cluster},
        },
    }


def key_secret(name: str, job_uid: str, files: dict[str, str]) -> Spec:
    owner = {"apiVersion": API_VERSION, "kind": "DaskJob", "name": name, "uid": job_uid}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": name, "ownerReferences": [owner]},
        "type": "kubernetes.io/tls",
        "stringData": files,
    }


def scheduler_labels(name: str) -> dict[str, str]:
    return {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}


def _scheduler(settings: ClusterSettings, name: str) -> Spec:
    dashboard = f"{workers.LOOPBACK}:{DASHBOARD_PORT}"
    command = [
        *("dask", "scheduler", "--host", f"tls://0.0.0.0:{SCHEDULER_PORT}"),
        *("--dashboard-address", dashboard, *workers.tls_options(KEY_FOLDER)),
    ]
    pod = _pod(settings, name, "scheduler", command, {"cpu": "1", "memory": "1Gi"})
    pod["containers"][0] |= {
        "ports": [{"name": "tcp-comm", "containerPort": SCHEDULER_PORT, "protocol": "TCP"}],
        "readinessProbe": {"tcpSocket": {"port": "tcp-comm"}, "periodSeconds": 5},
    }
    port = {"name": "tcp-comm", "port": SCHEDULER_PORT, "targetPort": "tcp-comm", "protocol": "TCP"}
    service = {"type": "ClusterIP", "selector": scheduler_labels(name), "ports": [port]}
    return {"spec": pod, "service": service}


def _worker(settings: ClusterSettings, name: str, address: str) -> Spec:
    command = [
        *("dask", "worker", address, "--name", "$(DASK_WORKER_NAME)"),
        *("--preload", "covflow.cluster.machine"),
        *("--nthreads", str(settings.threads), *workers.worker_options(KEY_FOLDER)),
    ]
    pod = _pod(settings, name, "worker", command, {"cpu": str(settings.threads)})
    container = pod["containers"][0]
    if settings.memory:
        memory = {"memory": str(memory_bytes(settings.memory))}
        container["resources"]["requests"] |= memory
        container["resources"]["limits"] = memory
    container["envFrom"] = [{"secretRef": {"name": secret}} for secret in settings.secrets]
    # One claim may be mounted at several paths, but can be only one volume of a pod.
    volumes = {claim: f"data-{i}" for i, claim in enumerate(settings.volumes.values())}
    for claim, volume in volumes.items():
        pod["volumes"].append({"name": volume, "persistentVolumeClaim": {"claimName": claim}})
    for path, claim in settings.volumes.items():
        container["volumeMounts"].append({"name": volumes[claim], "mountPath": path})
    return pod


def _pod(
    settings: ClusterSettings, name: str, role: str, command: list[str], requests: dict[str, str]
) -> Spec:
    container = {
        "name": role,
        "image": settings.image,
        "args": command,
        "env": [{"name": key, "value": value} for key, value in workers.ENVIRONMENT.items()],
        "resources": {"requests": requests},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": "tls", "mountPath": KEY_FOLDER, "readOnly": True},
            {"name": "tmp", "mountPath": "/tmp"},
        ],
    }
    return {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,  # a service called dask-* would become Dask settings
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [
            {"name": "tls", "secret": {"secretName": name, "defaultMode": 0o440}},
            {"name": "tmp", "emptyDir": {}},
        ],
    }
