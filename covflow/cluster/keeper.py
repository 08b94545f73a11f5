"""Keeping a group of workers in each slot, for as long as there is hope that they will count.

Dask's `adapt` replaces a lost job only if it held a single worker that had connected, and only
logs a refusal by sbatch. So the jobs are followed here, by asking Slurm.
"""

import collections
import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin

from covflow.cluster.launching import Launcher, Site
from covflow.cluster.network import interfaces
from covflow.cluster.sizing import SHORTER_UNITS
from covflow.cluster.waiting import NoWorkers, Reminder
from covflow.errors import InputError, RunError
from covflow.messages import say

# Groups in a row that a slot is given: if they never connect or run out of time, and if they end
# otherwise without finishing a task, as by pre-emption.
MOST_FAILED_STARTS, MOST_FRUITLESS_GROUPS = 3, 8
_POLL_SECONDS = (1.0, 30.0)  # just after a change, and at rest: Slurm's controller is shared
_LONGEST_RETRY_SECONDS = 600
_LOG_LINES = 8
_OUT_OF_TIME = ("worker-lifetime-reached", "DUE TO TIME LIMIT")


class Keeper(SchedulerPlugin):
    def __init__(self, launcher: Launcher, site: Site, client: Client) -> None:
        self._launcher, self._site, self._client = launcher, site, client
        self._groups: dict[int, str] = {}  # by slot
        self._started = self._failed_rounds = 0
        self._failed, self._fruitless = collections.Counter[int](), collections.Counter[int]()
        self._abandoned: set[int] = set()
        self._refused: tuple[int, str] | None = None  # the slot and the group
        self._refusal = self._blindness = ""
        self._retry_at = self._retry_seconds = 0.0
        self._failure: Exception | None = None
        self._worker_left, self._stopping = threading.Event(), threading.Event()
        # The scheduler's thread writes these.
        self._connected: dict[str, str] = {}  # the group of each worker
        self._joined: set[str] = set()
        self._tasked: set[str] = set()
        self._fruitful: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        # The workers of a group are called GROUP, or GROUP-0, GROUP-1 and so on.
        self._connected[worker] = group = str(scheduler.workers[worker].name).partition("-")[0]
        self._joined.add(group)
        self._scheduler, self._failed_rounds = scheduler, 0

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._connected.pop(worker, None)
        self._worker_left.set()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "processing" and (worker := self._scheduler.tasks[key].processing_on):
            self._tasked.add(self._connected.get(worker.address, ""))
        # A result that no client waits for, such as a loaded mock, is lost with its worker.
        elif finish == "memory" and self._scheduler.tasks[key].who_wants:
            self._fruitful.add(self._connected.get(details.get("worker", ""), ""))

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep, name="covflow-supply", daemon=True)
        try:
            thread.start()
            yield
        except Exception as error:
            if self._failure:  # the cause of whatever the run has tripped over
                raise self._failure from None
            if isinstance(error, NoWorkers):
                raise RunError(f"{error.fact}. {self._diagnosis()}") from None
            raise
        finally:
            self._stopping.set()
            self._worker_left.set()
            try:
                thread.join()  # or a job could be submitted after the rest are cancelled
            finally:
                self._launcher.stop(self._site)

    def wait_for_worker(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        while not self._joined:
            if self._failure:
                raise self._failure
            if time.monotonic() > deadline:
                raise NoWorkers(f"no worker has started in {patience:g} seconds")
            time.sleep(0.05)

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
            self._failure = error
            self._client.close()  # which ends the run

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
                say(f"squeue fails, and no job is replaced until it answers: {error}")
            self._blindness = str(error).rstrip(".")
            return False
        if self._blindness:
            say("squeue answers again.")
        self._blindness = ""
        if self._refused and self._refused[1] in alive:  # sbatch can fail after submitting
            self._accept(*self._refused)
        ended = {slot: name for slot, name in self._groups.items() if name not in alive}
        if unseen := [name for name in ended.values() if name not in self._joined]:
            self._failed_rounds += 1
            if self._failed_rounds >= MOST_FAILED_STARTS and not self._connected:
                raise RunError(self._post_mortem(unseen[-1]))
        for slot, name in ended.items():
            del self._groups[slot]
            self._retry_at = 0
            self._judge(slot, name)
        if replaced := [name for slot, name in ended.items() if slot not in self._abandoned]:
            say(f"Replacing {', '.join(replaced)}, which ended.")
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
        return name in self._tasked and any(sign in self._log(name) for sign in _OUT_OF_TIME)

    def _post_mortem(self, name: str) -> str:
        if self._ran_out_of_time(name):
            return f"workers reach their wall time before they finish a unit. {SHORTER_UNITS}"
        if name in self._joined:
            remedy = f"If Slurm pre-empts them, choose another partition. {SHORTER_UNITS}"
            return f"workers keep ending before they finish a unit. {self._ending(name)}{remedy}"
        if not self._log(name):
            log = self._site.log(name)
            return f"workers end without writing {log}. Set cluster.logs to a shared folder"
        return f"workers keep ending before they connect. {self._ending(name)}{self._reach()}"

    def _diagnosis(self) -> str:
        """Why there is no worker."""
        causes = [f"squeue fails: {self._blindness}"] if self._blindness else []
        groups = self._groups.copy().values()
        if begun := [name for name in groups if self._site.log(name).exists()]:
            what = f"{begun[-1]} has started, and is not connected"
            causes.append(f"{what}. {self._ending(begun[-1])}{self._reach()}")
        elif self._refused:
            causes.append(self._refusal.rstrip("."))
        elif not causes:
            causes.append(
                "The jobs seem to be in the queue. Raise cluster.patience, or ask Slurm for less"
            )
        return ". ".join(causes)

    def _reach(self) -> str:
        choices = ", ".join(name for name in interfaces() if name != "lo") or "none but lo"
        return (
            f"If they cannot reach {self._site.address}, set cluster.interface (this machine has "
            f"{choices})"
        )

    def _ending(self, name: str) -> str:
        lines = self._log(name).splitlines()[-_LOG_LINES:]
        return f"{self._site.log(name)} ends:\n" + "".join(f"  {line}\n" for line in lines)

    def _log(self, name: str) -> str:
        try:
            return self._site.log(name).read_text(errors="replace")
        except OSError:
            return ""
