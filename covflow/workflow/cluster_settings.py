"""The [cluster] table: where a workflow runs. Nothing in it changes a count."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue

from covflow.settings import Count, Positive, Settings

_PATIENCE = {"slurm": 48 * 3600.0, "kubernetes": 1800.0}
_LEAST_MEMORY = 10**8
# Keys that a local run would ignore, and that give away a forgotten `kind`.
_REMOTE_KEYS = ("partition", "account", "walltime", "workers_per_job", "sbatch_options", "image")
# covflow finds its jobs by name, and must know when they end and where they write.
_OWN_OPTIONS = re.compile(
    r"--(job-name|time|output|error|array|wrap|wait|test-only|clusters|cpus-per-task)(=|$)"
    r"|-[JtoeaWMc]"
)


def walltime_seconds(text: str) -> int:
    """A time in any of Slurm's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S.

    >>> [walltime_seconds(text) for text in ("90", "1:30", "1:30:00", "1-12")]
    [5400, 90, 5400, 129600]
    """
    match = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})", text)
    if match:
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        if seconds := 86400 * int(match[1] or 0) + sum(map(int.__mul__, parts, units)):
            return seconds
    raise ValueError(f'should be a time such as "02:00:00" or "1-12:00:00", not {text!r}')


def memory_bytes(text: str) -> int:
    """Slurm's 4G is 4 GiB, as is Kubernetes' 4Gi.

    >>> [memory_bytes(text) for text in ("4GB", "4G", "4 GiB")]
    [4000000000, 4294967296, 4294967296]
    """
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) *([MGT])(B|iB|i|)", text, re.IGNORECASE)
    size = 0
    if match:
        base = 1000 if match[3].upper() == "B" else 1024
        size = int(float(match[1]) * base ** (2 + "MGT".index(match[2].upper())))
    if size < _LEAST_MEMORY:
        raise ValueError(f'should be a size of at least 100 MB, such as "4GB", not {text!r}')
    return size


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} holds a line break or another control character")
    return text


def _sbatch_option(text: str) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*(=.*)?|-[A-Za-z](\S.*)?", text):
        raise ValueError(f'write each option as one word, such as "--qos=regular", not {text!r}')
    if _OWN_OPTIONS.match(text):
        raise ValueError(f"covflow sets or cannot follow {text!r}; see walltime, threads and logs")
    return text


def _address(text: str) -> str:
    address = text if "://" in text else f"tcp://{text}"
    try:
        parts = urlsplit(address)
        if parts.scheme in ("tcp", "tls") and parts.hostname and parts.port:
            return address.rstrip("/")
    except ValueError:
        pass
    raise ValueError(f"should be tcp://HOST:PORT or tls://HOST:PORT, not {text!r}")


def _pod_template(pod: dict[str, Any]) -> dict[str, Any]:
    if others := pod.keys() - {"metadata", "spec"}:
        raise ValueError(f"holds metadata and spec, as in pod.spec.KEY, not {min(others)!r}")
    containers = pod.get("spec", {}).get("containers", [])
    for each in containers if isinstance(containers, list) else [None]:
        if not isinstance(each, dict) or each.get("name") not in (None, "scheduler", "worker"):
            raise ValueError('spec.containers lists tables named "scheduler", "worker" or nothing')
    return pod


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Line = Annotated[str, Field(min_length=1), AfterValidator(_one_line)]
Path = Annotated[str, Field(min_length=1)]
SbatchOption = Annotated[Line, AfterValidator(_sbatch_option)]
PodTemplate = Annotated[dict[str, dict[str, JsonValue]], AfterValidator(_pod_template)]


class ClusterSettings(Settings):
    """The keys of the other kinds are checked but not used, so that --cluster can switch."""

    PATH_KEYS: ClassVar[tuple[str, ...]] = ("logs", "tls_ca", "tls_cert", "tls_key")

    kind: Literal["local", "slurm", "allocation", "kubernetes"] = "local"
    workers: Count | None = None
    threads: Count = 1
    memory: str | None = None  # of one worker
    patience: Positive = 600.0  # seconds without any worker before the run gives up

    address: Annotated[Line, AfterValidator(_address)] | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    partition: Line | None = None
    account: Line | None = None
    walltime: str = "01:00:00"
    workers_per_job: Count = 1
    sbatch_options: Annotated[tuple[SbatchOption, ...], BeforeValidator(_as_list)] = ()
    setup: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()
    interface: Line | None = None
    logs: Path | None = None

    image: Line | None = None
    namespace: Line | None = None
    volumes: dict[Line, Line] = Field(default_factory=dict)  # the claim to mount at each path
    secrets: Annotated[tuple[Line, ...], BeforeValidator(_as_list)] = ()
    pod: PodTemplate = Field(default_factory=dict)

    @pydantic.field_validator("walltime", mode="before")
    @classmethod
    def _check_walltime(cls, value: Any) -> str:
        text = str(value)  # without quotes, TOML reads 02:00:00 as a time and 90 as a number
        walltime_seconds(text)
        return text

    @pydantic.field_validator("memory", mode="before")
    @classmethod
    def _check_memory(cls, value: Any) -> Any:
        memory_bytes(str(value))
        return value

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        given = self.model_fields_set
        if self.address and self.kind != "local":
            raise ValueError("give either kind or address")
        if not given & {"kind", "address"} and (remote := given.intersection(_REMOTE_KEYS)):
            raise ValueError(f'{min(remote)} needs a kind, such as kind = "slurm"')
        if self.kind == "kubernetes" and not self.image:
            raise ValueError("kubernetes needs image, a container image that holds covflow")
        if relative := [path for path in self.volumes if not path.startswith("/")]:
            raise ValueError(f'write volumes as {{"/path" = "claim"}}; {relative[0]!r} is no path')
        if "patience" not in given and self.kind in _PATIENCE:
            vars(self)["patience"] = _PATIENCE[self.kind]  # still unset, for `overridden`
        return self

    @property
    def is_local(self) -> bool:
        """Whether a run starts its own workers on this machine."""
        return self.kind == "local" and not self.address

    def overridden(self, cluster: str | None, workers: int | None) -> "ClusterSettings":
        """With the command line's --cluster KIND|ADDRESS and --workers."""
        keys = self.model_dump(exclude_unset=True)
        if cluster:
            is_another = bool(keys.pop("address", None)) or keys.get("kind", "local") != cluster
            keys.pop("kind", None)
            keys["address" if ":" in cluster else "kind"] = cluster
            # These two kinds fit the cores at hand: a laptop must not start a cluster's workers.
            if is_another and cluster in ("local", "allocation"):
                keys.pop("workers", None)
            if is_another and cluster == "local":
                keys.pop("threads", None)
        if workers is not None:
            keys["workers"] = workers
        return self.parse(keys, "cluster")
