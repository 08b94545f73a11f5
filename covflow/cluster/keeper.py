"""Keeping a group of workers in each slot, for as long as there is hope that they will count.

Dask's `adapt` replaces a lost job only if it held a single worker that had connected, and only
logs a refusal by sbatch. So the jobs are followed here, by asking Slurm or Kubernetes.
"""

import collections
import contextlib
import itertools
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from distributed import Client, Scheduler, SchedulerPlugin

from covflow.cluster.machine import interfaces
from covflow.cluster.sizing import SHORTER_UNITS
from covflow.cluster.waiting import Crew, NoWorkers, Reminder, Trouble
from covflow.errors import InputError, RunError
from covflow.messages import say

# Groups in a row that a slot is given: if they never connect or run out of time, and if they end
# otherwise without finishing a task, as by pre-emption.
MOST_FAILED_STARTS, MOST_FRUITLESS_GROUPS = 3, 8
_POLL_SECONDS = (1.0, 30.0)  # just after a change, and at rest: the cluster's controller is shared
_LONGEST_RETRY_SECONDS = 600
_LOG_LINES = 8
_OUT_OF_TIME = ("worker-lifetime-reached", "DUE TO TIME LIMIT")
_TOPIC = "covflow-workers"


@dataclass
class Site:
    """What the workers of one run have in common."""

    name: str
    logs: Path
    address: str = ""  # the scheduler's, once it has started
    key_folder: str = ""
    troubles: dict[str, Trouble] = field(default_factory=dict)  # by group; the launcher notes them

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def is_lost(self, name: str) -> bool:
        return name in self.troubles and self.troubles[name].is_lost

    def reason(self, name: str) -> str:
        trouble = self.troubles.get(name)
        return f" ({trouble.reason})" if trouble and trouble.reason else ""

    def read_log(self, name: str) -> str:
        with contextlib.suppress(OSError):
            return self.log(name).read_text(errors="replace")
        return ""

    def ending(self, name: str) -> str:
        lines = "".join(f"  {line}\n" for line in self.read_log(name).splitlines()[-_LOG_LINES:])
        return lines and f"{self.log(name)} ends:\n{lines}"


class Launcher(Protocol):
    """Starts groups of workers, one in each of `slots` places."""

    slots: int

    def start(self, site: Site, slot: int, name: str) -> None:
        """Raises `InputError` if the cluster refuses."""

    def alive(self, site: Site) -> set[str]:
        """The groups that run or wait to. Raises `OSError` if that cannot be told just now."""

    def stop(self, site: Site) -> None: ...


class NodeLauncher(Launcher, Protocol):
    """One whose workers come to a scheduler in this process."""

    description: str
    interface: str | None  # for the scheduler, unless [cluster] names one
    node_addresses: list[str]


class _Witness(SchedulerPlugin):
    """Tells the keeper what each worker has got to, from wherever the scheduler is."""

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        self._scheduler = scheduler
        self._told: dict[str, set[str]] = collections.defaultdict(set)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._tell("joined", worker)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._told.pop(worker, None)
        scheduler.log_event(_TOPIC, ("left", worker, ""))

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "processing" and (worker := self._scheduler.tasks[key].processing_on):
            self._tell("tasked", worker.address)
        # A result that no client waits for, such as a loaded mock, is lost with its worker.
        elif finish == "memory" and self._scheduler.tasks[key].who_wants:
            self._tell("fruitful", details.get("worker", ""))

    def _tell(self, fact: str, worker: str) -> None:
        if worker in self._scheduler.workers and fact not in self._told[worker]:
            self._told[worker].add(fact)
            # The workers of a group are called GROUP, or GROUP-0, GROUP-1 and so on.
            group = str(self._scheduler.workers[worker].name).partition("-")[0]
            self._scheduler.log_event(_TOPIC, (fact, worker, group))


class Keeper:
    def __init__(self, launcher: Launcher, site: Site, client: Client, crew: Crew) -> None:
        self._launcher, self._site, self._crew = launcher, site, crew
        self._groups: dict[int, str] = {}  # by slot
        self._started = self._failed_rounds = 0
        self._failed, self._fruitless = collections.Counter[int](), collections.Counter[int]()
        self._abandoned: set[int] = set()
        self._refused: tuple[int, str] | None = None  # the slot and the group
        self._refusal = self._blindness = ""
        self._retry_at = self._retry_seconds = 0.0
        self._worker_left, self._stopping = threading.Event(), threading.Event()
        # The client's thread writes these.
        self._connected: dict[str, str] = {}  # the group of each worker
        self._joined, self._tasked, self._fruitful = set[str](), set[str](), set[str]()
        crew.troubles = site.troubles
        client.subscribe_topic(_TOPIC, self._hear)
        client.register_plugin(_Witness())

    def _hear(self, event: tuple[float, tuple[str, str, str]]) -> None:
        fact, worker, group = event[1]
        if fact == "left":
            self._connected.pop(worker, None)
            self._worker_left.set()
        elif fact == "joined":
            self._connected[worker], self._failed_rounds = group, 0
            self._joined.add(group)
        else:
            (self._tasked if fact == "tasked" else self._fruitful).add(group)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep, name="covflow-supply", daemon=True)
        try:
            thread.start()
            yield
        except NoWorkers as error:
            raise RunError(f"{error.fact}. {self._diagnosis()}") from None
        finally:
            self._stopping.set()
            self._worker_left.set()
            try:
                thread.join()  # or a job could be submitted after the rest are cancelled
            finally:
                self._launcher.stop(self._site)

    def _keep(self) -> None:
        shortest, longest = _POLL_SECONDS
        pause, reminder = shortest, Reminder()
        try:
            while not self._stopping.is_set():
                self._fill()
                if self._worker_left.wait(pause):
                    self._worker_left.clear()
                    pause = shortest
                    self._stopping.wait(shortest)
                else:
                    pause = min(1.5 * pause, longest)
                if not self._stopping.is_set() and self._review():
                    pause = shortest
                if self._connected:
                    reminder = Reminder()
                elif waited := reminder.due():
                    say(f"There has been no worker for {waited}. {self._diagnosis()}.")
        except Exception as error:
            self._crew.failure = error  # which ends the run

    def _fill(self) -> None:
        if self._blindness or time.monotonic() < self._retry_at:
            return
        for slot in range(self._launcher.slots):
            if slot in self._groups or slot in self._abandoned or self._stopping.is_set():
                continue
            name = f"worker{self._started + 1}"
            try:
                self._launcher.start(self._site, slot, name)
            except InputError as error:
                # After one has been accepted, it is a limit on jobs or a busy controller.
                if not self._started:
                    raise
                if str(error) != self._refusal:
                    say(f"{error}\nGoing on with {len(self._groups)} of {self._launcher.slots}.")
                self._refused, self._refusal = (slot, name), str(error)
                self._retry_seconds = min(2 * self._retry_seconds or 1, _LONGEST_RETRY_SECONDS)
                self._retry_at = time.monotonic() + self._retry_seconds
                return
            self._accept(slot, name)

    def _accept(self, slot: int, name: str) -> None:
        self._groups[slot], self._refused, self._retry_seconds = name, None, 0
        self._started += 1

    def _review(self) -> bool:
        """Forget the groups that have ended, and say whether there were any."""
        try:
            alive = self._launcher.alive(self._site) | set(self._connected.copy().values())
        except OSError as error:
            if not self._blindness:
                say(f"The jobs cannot be listed, and none is replaced until they can: {error}")
            self._blindness = str(error).rstrip(".")
            return False
        if self._blindness:
            say("The jobs can be listed again.")
        self._blindness = ""
        if self._refused and self._refused[1] in alive:  # sbatch can fail after submitting
            self._accept(*self._refused)
        ended = {slot: name for slot, name in self._groups.items() if name not in alive}
        for name in itertools.filterfalse(self._site.is_lost, ended.values()):
            self._site.troubles[name] = Trouble(True, "")
        if unseen := [name for name in ended.values() if name not in self._joined]:
            self._failed_rounds += 1
            if self._failed_rounds >= MOST_FAILED_STARTS and not self._connected:
                raise RunError(self._post_mortem(unseen[-1]))
        for slot, name in ended.items():
            del self._groups[slot]
            self._retry_at = 0
            self._judge(slot, name)
        replaced = [name for slot, name in ended.items() if slot not in self._abandoned]
        for reason, names in itertools.groupby(replaced, self._site.reason):
            say(f"Replacing {', '.join(names)}, which ended{reason}.")
        return bool(ended)

    def _judge(self, slot: int, name: str) -> None:
        if name in self._fruitful:
            self._failed[slot] = self._fruitless[slot] = 0
            return
        self._fruitless[slot] += 1
        self._failed[slot] += name not in self._joined or self._ran_out_of_time(name)
        if (
            self._failed[slot] >= MOST_FAILED_STARTS
            or self._fruitless[slot] >= MOST_FRUITLESS_GROUPS
        ):
            self._abandoned.add(slot)
            if not (left := self._launcher.slots - len(self._abandoned)):
                raise RunError(self._post_mortem(name))
            cause = self._post_mortem(name)
            say(f"{name} is not replaced, as {cause}.\nGoing on with {left} of the groups.")

    def _ran_out_of_time(self, name: str) -> bool:
        log = self._site.read_log(name)
        return name in self._tasked and any(sign in log for sign in _OUT_OF_TIME)

    def _post_mortem(self, name: str) -> str:
        if self._ran_out_of_time(name):
            return f"workers reach their wall time before they finish a unit. {SHORTER_UNITS}"
        site, step, remedy = self._site, "connect", self._reach()
        if name in self._joined:
            step = "finish a unit"
            remedy = f"If Slurm pre-empts them, choose another partition. {SHORTER_UNITS}"
        elif not site.read_log(name):
            remedy = f"They do not write {site.log(name)}. Set cluster.logs to a shared folder"
        fact = f"workers keep ending before they {step}{site.reason(name)}"
        return f"{fact}. {site.ending(name)}{site.troubles[name].remedy or remedy}"

    def _diagnosis(self) -> str:
        """Why there is no worker."""
        causes = [f"The jobs cannot be listed: {self._blindness}"] if self._blindness else []
        groups = self._groups.copy().values()
        if begun := [name for name in groups if self._site.log(name).exists()]:
            what = f"{begun[-1]} has started, and is not connected"
            causes.append(f"{what}. {self._site.ending(begun[-1])}{self._reach()}")
        elif self._refused:
            causes.append(self._refusal.rstrip("."))
        elif not causes:
            what = f"The jobs seem to be in the queue{self._site.reason(min(groups, default=''))}"
            causes.append(f"{what}. Raise cluster.patience, or ask for less")
        return ". ".join(causes)

    def _reach(self) -> str:
        choices = ", ".join(name for name in interfaces() if name != "lo") or "none but lo"
        return (
            f"If they cannot reach {self._site.address}, set cluster.interface (this machine has "
            f"{choices})"
        )
