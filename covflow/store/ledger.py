"""What a run's folder remembers beside the counts: timings, failures, warnings and inputs.

These differ from one run to the next, so they stay out of the store. Losing them loses no count.
"""

import contextlib
import hashlib
import os
from typing import Self

import pydantic

from covflow.catalogs.reading.formats.registry import linked_files
from covflow.errors import Note
from covflow.files import is_url, locate, open_binary
from covflow.store.folder import Folder
from covflow.store.schema import FINGERPRINT_BYTES

_NAME = "ledger.json"


class FileRecord(pydantic.BaseModel):
    stamp: str  # changes whenever the contents may have
    digest: str
    links: list[str] | None = None  # the files that it takes values from; None if not looked for


class Timing(pydantic.BaseModel):
    """Sums over the pieces of work of one kind."""

    count: int = 0
    seconds: float = 0
    cpu_seconds: float = 0
    kernel_seconds: float = 0
    pairs: int = 0

    def add(self, other: "Timing") -> None:
        # Once for each unit, so it goes round pydantic's slow assignment.
        totals = vars(self)
        for field, value in vars(other).items():
            totals[field] += value


class LastReduction(pydantic.BaseModel):
    """Digests of all that went into a run's results and of their files, and what was said."""

    inputs: str
    outputs: str
    lines: list[str]
    notes: list[Note] = []
    files: list[str]


class Ledger(pydantic.BaseModel):
    workflow_path: str | None = None
    timings: dict[str, Timing] = {}  # of "load", "dd" and "subset"
    failures: dict[str, str] = {}  # the cause, by mock
    # Of formats 1 and 2, until the first mock is inspected again.
    input_warnings: list[str] = pydantic.Field(default=[], alias="doubts")
    workflow_warnings: list[str] = []  # those that need no catalogue to be read
    catalogues: dict[str, str] = {}  # how each was read, in words
    files: dict[str, FileRecord] = {}  # saves reading an unchanged input to fingerprint it
    last_reduction: LastReduction | None = None

    @classmethod
    def read(cls, run_folder: Folder) -> Self:
        try:
            return cls.model_validate_json(run_folder.read(_NAME) or b"{}")
        except pydantic.ValidationError:  # emptied by a crash
            return cls()

    def save(self, run_folder: Folder) -> None:
        run_folder.write(_NAME, self.model_dump_json(indent=1, by_alias=True).encode())


def file_stamp(path: str) -> str:
    if is_url(path):
        filesystem, inner = locate(path)
        return str(filesystem.ukey(inner))
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def fingerprint(
    paths: list[str], known: dict[str, FileRecord], *, with_links: bool = True
) -> bytes:
    """A digest of the whole contents of the files, and of those that they take values from.

    `known` is consulted and brought up to date. Format 1 did not follow links.
    """
    digests = []
    for path in paths:
        record = _record(path, known)
        # A file that links to others can come to link to more, as when a lost one is restored.
        if with_links and record.links != []:
            record.links = linked_files(path)
        links = (record.links or []) if with_links else []
        digests += [record.digest, *(_record(link, known).digest for link in links)]
    return hashlib.sha256(" ".join(digests).encode()).digest()[:FINGERPRINT_BYTES]


def _record(path: str, known: dict[str, FileRecord]) -> FileRecord:
    # The stamp is taken first: a file replaced while it is read is then read again next time.
    stamp = ""
    with contextlib.suppress(OSError):  # opening it says what is wrong
        stamp = file_stamp(path)
    if not stamp or path not in known or known[path].stamp != stamp:
        with open_binary(path) as file:
            digest = hashlib.sha256()
            while block := file.read(2**22):
                digest.update(block)
        known[path] = FileRecord(stamp=stamp, digest=digest.hexdigest())
    return known[path]
