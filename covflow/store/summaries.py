"""What a run notes about its catalogues while they are in memory. None of it is a count."""

import contextlib
import os
from typing import Self

import pydantic

from covflow.errors import Note
from covflow.files import is_url
from covflow.store.folder import Folder

_FACTS, _GATHERED, _LOOSE = "first_look.json", "summaries.json", "summaries"

Signature = tuple[int, float, float, float, float]  # points, their mean, and their rms from it


class MockSummary(pydantic.BaseModel):
    name: str
    points: dict[str, int]  # by tracer
    signatures: dict[str, dict[str, Signature]]  # by tracer, and then by file
    mismatches: list[str]  # between the mock and its randoms
    own_randoms: dict[str, Signature] = {}  # by pool: its size, and the moments of its first rows
    notes: list[Note] = []  # of the readers of its files
    pooling: list[Note] = []  # faults of its files, or those of its randoms, as one catalogue


class CatalogueFacts(pydantic.BaseModel):
    """What the first mock shows of the whole workflow."""

    notes: list[Note] = []
    objections: list[str] = []  # each makes every xi wrong
    points: dict[str, int] = {}  # by catalogue
    redshifts: dict[str, float] = {}  # effective, by statistic
    weight: float = 0  # of all its galaxies
    patch_points: list[tuple[float, float, float, int]] = []  # some randoms, and their patches
    is_on_sky: bool = False

    @classmethod
    def read(cls, run_folder: Folder) -> Self:
        try:
            return cls.model_validate_json(run_folder.read(_FACTS) or b"{}")
        except pydantic.ValidationError:  # emptied by a crash
            return cls()

    def save(self, run_folder: Folder) -> None:
        run_folder.write(_FACTS, self.model_dump_json().encode())


_Summaries = pydantic.TypeAdapter(list[MockSummary])


def write_summary(run_folder: Folder, row: int, summary: MockSummary) -> None:
    """Each worker writes its own, so that a run which is killed loses none."""
    (run_folder / _LOOSE).write(f"{row}.json", _Summaries.dump_json([summary]))


def read_summaries(run_folder: Folder) -> dict[str, MockSummary]:
    """By mock. One that was counted in format 1, or has no files, has none."""
    loose = run_folder / _LOOSE
    # In this order, none is missed if a run gathers them meanwhile.
    newer = loose.read_many([name for name, _ in loose.files() if name.endswith(".json")])
    found: dict[str, MockSummary] = {}
    for content in filter(None, [run_folder.read(_GATHERED), *newer]):
        with contextlib.suppress(pydantic.ValidationError):  # emptied by a crash
            found |= {each.name: each for each in _Summaries.validate_json(content)}
    return found


def gather_summaries(run_folder: Folder) -> None:
    """Put them in one file."""
    loose = run_folder / _LOOSE
    if names := [name for name, _ in loose.files()]:
        summaries = [each for _, each in sorted(read_summaries(run_folder).items())]
        run_folder.write(_GATHERED, _Summaries.dump_json(summaries), durable=True)
        loose.remove(names)
        if not is_url(loose.location):
            with contextlib.suppress(OSError):
                os.rmdir(loose.location)
