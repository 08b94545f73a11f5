"""Seeded faults, each of which must end in an undisturbed run's store.

    python -m validation.faults [--faults 1000] [--seed 1]

Faults come in rounds, and each round is one store from empty to complete. Some strike while it is
counted, and the rest once it is complete. Stores are compared file by file and byte by byte.
"""

import argparse
import collections
import json
import random
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from validation import sabotage
from validation.machines import small_disk
from validation.processes import Cluster, Command, contents

IN_RUN = {
    "worker": "A worker is killed",
    "scheduler": "The scheduler is killed",
    "driver": "The driver is killed",
    "node": "A node is lost, with its last writes",
    "disk": "The disk is full",
}
DAMAGE = {kind: f"A chunk is {kind}" for kind in ("flipped", "emptied", "truncated", "deleted")}
KILLED = {kind: f"`covflow {kind}` is killed" for kind in ("reduce", "pack")}
KINDS = IN_RUN | DAMAGE | KILLED
MOCKS, SUBSETS, POINTS = 24, 4, 300
UNITS = MOCKS * (1 + SUBSETS)
_ROUND = 2 * len(KINDS)
_DISK_BYTES, _BLOCK_BYTES = 2**24, 4096
_WORKFLOW = f"""
mocks = {{ files = "mock*.npy" }}
geometry = {{ box = [100, 100, 100] }}
randoms = {{ subsets = {SUBSETS} }}
bins = {{ s = {{ start = 10, stop = 40, step = 10 }}, mu = 4, los = "z" }}
reduce = {{ ells = [0] }}
"""


class Failure(Exception):
    """covflow did not survive a fault."""


class Campaign:
    def __init__(self, folder: Path, disk: Path) -> None:
        self.folder, self.ballast, self.output = folder, disk / "ballast", disk / "run"
        self.store, self.calm = self.output / "counts.zarr", folder / "calm"
        self.allowance = folder / "allowance"  # how many units the workers may have on disk
        (folder / "work.toml").write_text(_WORKFLOW)
        for mock in range(MOCKS):
            points = np.random.default_rng(mock).random((POINTS, 3)) * 100
            np.save(folder / f"mock{mock}.npy", points)
        with self._new_cluster():
            self._finish()
        shutil.move(self.output, self.calm)
        self.expected = contents(self.calm / "counts.zarr")
        # For each command, how many changes it makes to the disk, and what it leaves.
        self.undisturbed = {}
        for kind in KILLED:
            self._restore()
            with Command(folder / "log", kind, self.output, prepare=sabotage.list_changes) as done:
                _expect(done, 0)
            self.undisturbed[kind] = done.output.count(sabotage.CHANGE), self._results()

    def round(self, kinds: list[str], rng: random.Random) -> Iterator[str]:
        """Inflict these faults, and say what happened. The first failure ends the round."""
        shutil.rmtree(self.output, ignore_errors=True)
        self.ballast.unlink(missing_ok=True)
        with self._new_cluster():
            yield from self._disturb_run([kind for kind in kinds if kind in IN_RUN], rng)
            self._compare(contents(self.store), self.expected)
            if damage := [kind for kind in kinds if kind in DAMAGE]:
                yield from self._damage(damage, rng)
                self._finish()
                self._compare(contents(self.store), self.expected)
        yield from (self._kill_command(kind, rng) for kind in kinds if kind in KILLED)

    def _disturb_run(self, kinds: list[str], rng: random.Random) -> Iterator[str]:
        run, may_lack_units = None, False
        try:
            for kind in rng.sample(kinds, len(kinds)):
                point = self._units_on_disk() + rng.randint(1, UNITS * 3 // 4 // len(kinds))
                point = min(point, UNITS - 10)
                # The workers stop a little further on, so that the run cannot end first.
                sabotage.allow(self.allowance, point + 2)
                self.cluster.replace_dead_workers()
                run = run or self._run()
                run.reach(partial(self._has_reached, run, point))
                if not run.process.is_alive():
                    raise Failure(f"the run ended before the fault:\n{run.output}")
                status = self._strike(kind, run, rng)
                yield f"{kind}: with {self._units_on_disk()} of {UNITS} units on disk"
                may_lack_units |= kind == "node"
                if status is not None:
                    _expect(run, status, "No space left on device" if kind == "disk" else "")
                    self.ballast.unlink(missing_ok=True)
                    run, may_lack_units = None, False
                if kind == "scheduler":
                    self.cluster.replace_all()
            sabotage.allow(self.allowance, UNITS)
            self.cluster.replace_dead_workers()
            if run and may_lack_units and run.wait() == 1:
                _expect(run, 1, "mocks are complete")
                run = None
            run = run or self._run()
            _expect(run, 0)
        finally:
            if run:
                run.process.kill()

    def _has_reached(self, run: Command, point: int) -> bool:
        return self._units_on_disk() >= point and "Counting" in run.output

    def _strike(self, kind: str, run: Command, rng: random.Random) -> int | None:
        """The status with which the run must end, or None if it must go on."""
        if kind == "disk":
            sabotage.fill(self.ballast, rng.randrange(8) * _BLOCK_BYTES)
            sabotage.allow(self.allowance, UNITS)
            return 1
        victims = {
            "worker": [rng.choice(self.cluster.workers)],
            "node": self.cluster.workers,
            "scheduler": [self.cluster.scheduler],
            "driver": [run.process],
        }[kind]
        for victim in victims:
            victim.kill()
        for victim in victims:
            victim.join()
        if kind == "node":  # what a crash keeps from reaching the disk
            chunks = sorted(self.store.glob("[dr]*/c.*[0-9]"), key=lambda c: c.stat().st_mtime_ns)
            for chunk in chunks[-rng.randint(1, 6) :]:
                chunk.write_bytes(b"")
        return {"scheduler": 1, "driver": -signal.SIGKILL}.get(kind)

    def _damage(self, kinds: list[str], rng: random.Random) -> Iterator[str]:
        """Each in a mock of its own. `covflow status --verify` must notice each as it comes."""
        expected = {"missing": 0, "damaged": 0}
        for kind, row in zip(kinds, rng.sample(range(MOCKS), len(kinds)), strict=True):
            array = rng.choice(["dd", "dr", "rr", "dd_norm", "dr_norm", "rr_norm", "fingerprint"])
            chunks = sorted((self.store / array).glob("c.*"))
            chunk = rng.choice([each for each in chunks if each.name.split(".")[1] == str(row)])
            content = bytearray(chunk.read_bytes())
            position = rng.randrange(1, len(content))
            content[position] ^= 1 << rng.randrange(8)
            left = {"flipped": content, "emptied": b"", "truncated": content[:position]}
            chunk.write_bytes(left[kind]) if kind in left else chunk.unlink()
            units = 1 + SUBSETS if array == "fingerprint" else 1
            expected["damaged" if kind in left else "missing"] += units
            if not expected.items() <= (found := self._status(1)).items():
                raise Failure(f"after {chunk} was {kind}, status --verify says {found}")
            yield f"{kind}: {array}/{chunk.name}"

    def _kill_command(self, kind: str, rng: random.Random) -> str:
        """Just before a seeded one of its changes to the disk. It is then run again."""
        self._restore()
        changes, expected = self.undisturbed[kind]
        number, log = rng.randint(1, changes), self.folder / "log"
        with Command(log, kind, self.output, prepare=partial(sabotage.die_at, number)) as killed:
            _expect(killed, -signal.SIGKILL)
        self._status(0)
        with Command(log, kind, self.output) as again:
            _expect(again, 0)
        self._compare(self._results(), expected)
        return f"{kind}: before change {number} of {changes}"

    def _results(self) -> dict[str, bytes]:
        wanted = ("counts.zarr/", "covariance.txt", "xi.txt", "covariance.zarr/cov/")
        files = contents(self.output)
        return {name: content for name, content in files.items() if name.startswith(wanted)}

    def _restore(self) -> None:
        shutil.rmtree(self.output, ignore_errors=True)
        shutil.copytree(self.calm, self.output)

    def _new_cluster(self) -> Cluster:
        sabotage.allow(self.allowance, UNITS)
        self.cluster = Cluster(self.folder, 2, partial(sabotage.ration, self.allowance, self.store))
        return self.cluster

    def _run(self) -> Command:
        options = "--output", self.output, "--cluster", self.cluster.address
        return Command(self.folder / "run.log", "run", self.folder / "work.toml", *options)

    def _finish(self) -> None:
        with self._run() as run:
            _expect(run, 0)

    def _status(self, exit_status: int) -> dict:
        with Command(self.folder / "log", "status", self.output, "--verify", "--json") as status:
            _expect(status, exit_status)
            return json.loads(status.output)

    def _units_on_disk(self) -> int:
        return sabotage.units_on_disk(self.store)

    @staticmethod
    def _compare(found: dict[str, bytes], expected: dict[str, bytes]) -> None:
        if differing := {name for name, _ in found.items() ^ expected.items()}:
            raise Failure(f"the stores differ in {', '.join(sorted(differing)[:5])}")


def _expect(command: Command, status: int, message: str = "") -> None:
    if command.wait() != status or "Traceback" in command.output or message not in command.output:
        raise Failure(
            f"expected status {status} and no traceback, got {command.wait()}:\n{command.output}"
        )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options, start = parser.parse_args(arguments), time.monotonic()
    faults = [list(KINDS)[number % len(KINDS)] for number in range(options.faults)]
    survived = collections.Counter[str]()
    with (
        tempfile.TemporaryDirectory() as folder,
        small_disk(Path(folder, "disk"), f"size={_DISK_BYTES}") as disk,
    ):
        if not disk:
            parser.error("a full disk needs a mount namespace, which this machine does not allow")
        campaign = Campaign(Path(folder), disk)
        for number, first in enumerate(range(0, len(faults), _ROUND), 1):
            kinds = faults[first : first + _ROUND]
            try:
                for story in campaign.round(kinds, random.Random(f"{options.seed} {number}")):
                    print(f"Round {number}, {story}", flush=True)
                survived.update(kinds)
            except (Failure, TimeoutError) as error:
                print(f"Round {number} FAILED: {error}", flush=True)
    print("\n| Fault | Times | Identical stores |\n| --- | --- | --- |")
    for kind, times in collections.Counter(faults).items():
        print(f"| {KINDS[kind]} | {times} | {survived[kind]} |")
    print(f"\n{survived.total()} of {len(faults)} in {time.monotonic() - start:.0f} s")
    return int(survived.total() != len(faults))


if __name__ == "__main__":
    sys.exit(main())
