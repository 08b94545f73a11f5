"""What it takes to start groups of workers, as Slurm jobs or as steps of one job."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol


@dataclass(frozen=True)
class Site:
    """What the workers of one run have in common."""

    name: str
    address: str
    logs: Path
    key_folder: str

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"


class Launcher(Protocol):
    """Starts groups of workers, one in each of `slots` places."""

    slots: int
    description: str
    interface: str | None  # for the scheduler, unless [cluster] names one
    node_addresses: list[str]

    def start(self, site: Site, slot: int, name: str) -> None:
        """Raises `InputError` if Slurm refuses."""

    def alive(self, site: Site) -> set[str]:
        """The groups that run or wait to. Raises `OSError` if that cannot be told just now."""

    def stop(self, site: Site) -> None: ...
