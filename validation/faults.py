"""Seeded kills and damaged chunks, each of which must end in an undisturbed run's store.

    python -m validation.faults [--faults 50] [--seed 1]

A kill is SIGKILL, sent when a seeded share of the units is on disk. It counts only if units were
still missing once the victim was dead. Damage strikes a seeded chunk of a finished store, which
`covflow status --verify` must then notice. Stores are compared file by file and byte by byte.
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
from pathlib import Path

import numpy as np

from validation.processes import Cluster, Command

KILLS = ("worker", "scheduler", "driver")
DAMAGE = ("flipped", "emptied", "truncated", "deleted")
KINDS = (*KILLS, *DAMAGE, *KILLS)
MOCKS, SUBSETS, POINTS = 24, 4, 3000
UNITS = MOCKS * (1 + SUBSETS)
_TRIES = 3  # on a busy machine a run can finish before the kill is sent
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
    def __init__(self, folder: Path) -> None:
        self.folder, self.output = folder, folder / "disturbed"
        self.store = self.output / "counts.zarr"
        (folder / "work.toml").write_text(_WORKFLOW)
        for mock in range(MOCKS):
            points = np.random.default_rng(mock).random((POINTS, 3)) * 100
            np.save(folder / f"mock{mock}.npy", points)
        with Cluster(folder) as cluster:
            self._finish(cluster)
        self.expected = self._contents()
        self.calm = self.output.rename(folder / "calm")

    def inflict(self, kind: str, rng: random.Random) -> str:
        """Cause one fault, recover from it, and say what happened."""
        for _ in range(_TRIES):
            shutil.rmtree(self.output, ignore_errors=True)
            if story := (self._kill if kind in KILLS else self._damage)(kind, rng):
                break
        else:
            raise Failure("each run was complete before the kill landed")
        found = self._contents()
        if differing := {name for name, _ in found.items() ^ self.expected.items()}:
            raise Failure(f"{story}; the stores differ in {', '.join(sorted(differing)[:5])}")
        return story

    def _kill(self, kind: str, rng: random.Random) -> str | None:
        point = rng.randint(1, UNITS * 3 // 4)
        with Cluster(self.folder) as cluster, self._run(cluster) as run:
            victim = {"worker": rng.choice(cluster.workers), "scheduler": cluster.scheduler}.get(
                kind, run.process
            )
            run.reach(lambda: self._units_on_disk() >= point)
            victim.kill()
            victim.join()
            on_disk = self._units_on_disk()
            if on_disk == UNITS:
                return None
            if victim.exitcode != -signal.SIGKILL or on_disk < point:
                raise Failure(f"the run ended before the kill:\n{run.output}")
            _expect(run, {"worker": 0, "scheduler": 1, "driver": -signal.SIGKILL}[kind])
            if kind == "driver":  # at once, while the workers still finish the dead run's tasks
                self._finish(cluster)
        if kind == "scheduler":
            with Cluster(self.folder) as cluster:
                self._finish(cluster)
        return f"killed with {on_disk} of {UNITS} units on disk"

    def _damage(self, kind: str, rng: random.Random) -> str:
        shutil.copytree(self.calm, self.output)
        array = rng.choice(["dd", "dr", "rr", "dd_norm", "dr_norm", "rr_norm", "fingerprint"])
        chunk = rng.choice(sorted((self.store / array).glob("c.*")))
        content = bytearray(chunk.read_bytes())
        position = rng.randrange(1, len(content))
        content[position] ^= 1 << rng.randrange(8)
        left = {"flipped": content, "emptied": b"", "truncated": content[:position]}
        chunk.write_bytes(left[kind]) if kind in left else chunk.unlink()

        with Command(self.folder / "log", "status", self.output, "--verify", "--json") as status:
            _expect(status, 1)
            noticed = json.loads(status.output)["missing" if kind == "deleted" else "damaged"]
        if noticed != (1 + SUBSETS if array == "fingerprint" else 1):
            raise Failure(f"status --verify noticed {noticed} units after {chunk} was {kind}")
        with Cluster(self.folder, workers=1) as cluster:
            self._finish(cluster)
        return f"{array}/{chunk.name}"

    def _run(self, cluster: Cluster) -> Command:
        options = "--output", self.output, "--cluster", cluster.address
        return Command(self.folder / "log", "run", self.folder / "work.toml", *options)

    def _finish(self, cluster: Cluster) -> None:
        with self._run(cluster) as run:
            _expect(run, 0)

    def _units_on_disk(self) -> int:
        """By the last file that each unit writes."""
        chunks = (path for name in ("dd", "rr") for path in self.store.glob(f"{name}_norm/c.*"))
        return sum(path.suffix != ".partial" for path in chunks)

    def _contents(self) -> dict[str, bytes]:
        files = (path for path in self.store.rglob("*") if path.is_file())
        return {str(path.relative_to(self.store)): path.read_bytes() for path in files}


def _expect(command: Command, status: int) -> None:
    if command.wait() != status or "Traceback" in command.output:
        raise Failure(
            f"expected status {status} and no traceback, got {command.wait()}:\n{command.output}"
        )


def faults(number: int, seed: int) -> Iterator[tuple[str, random.Random]]:
    for position in range(number):
        yield KINDS[position % len(KINDS)], random.Random(f"{seed} {position}")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options, start = parser.parse_args(arguments), time.monotonic()
    tried, survived = collections.Counter[str](), collections.Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(Path(folder))
        for number, (kind, rng) in enumerate(faults(options.faults, options.seed), 1):
            tried[kind] += 1
            try:
                print(f"{number:3} {kind}: {campaign.inflict(kind, rng)}", flush=True)
                survived[kind] += 1
            except (Failure, TimeoutError) as error:
                print(f"{number:3} {kind}: FAILED: {error}", flush=True)
    print("\n| Fault | Times | Identical stores |\n| --- | --- | --- |")
    for kind in tried:
        name = f"{kind} killed" if kind in KILLS else f"chunk {kind}"
        print(f"| {name} | {tried[kind]} | {survived[kind]} |")
    print(f"\n{survived.total()} of {tried.total()} in {time.monotonic() - start:.0f} s")
    return int(survived != tried)


if __name__ == "__main__":
    sys.exit(main())
