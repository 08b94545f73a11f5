"""Comparing the files of the mocks with each other, before any is read."""

from collections.abc import Iterator, Sequence

import numpy as np

from covflow.analysis.run_facts import observed_among_mocks
from covflow.catalogs.reading.formats.parts import whole_name
from covflow.errors import InputError, Note, listing
from covflow.files import locate, natural_key
from covflow.workflow.inputs import Inputs, every_part
from covflow.workflow.keys import PLACEHOLDER
from covflow.workflow.workflow import Workflow

Found = tuple[Workflow, Inputs]


def file_bytes(paths: list[str]) -> int:
    return sum(filesystem.size(inner) for filesystem, inner in map(locate, paths))


def require_every_region(found: Sequence[Found]) -> None:
    names = {w.ensemble.region: {m.source for m in i.mocks} for w, i in found if not w.is_observed}
    everywhere = set().union(*names.values())
    for region, own in names.items():
        if missing := sorted(everywhere - own, key=natural_key):
            raise InputError(
                f"{found[0][0].path}: the region {region} has no file for the mocks named "
                f"{listing(missing, 20)}. Add those files, or leave the mocks out of every region. "
                f"Files are matched by the text at {PLACEHOLDER}."
            )


def missing_parts(workflow: Workflow, inputs: Inputs) -> Iterator[Note]:
    """No header says into how many files a catalogue was split, so the mocks are compared.

    One that has fewer parts and is smaller by about as much is refused.
    """
    for tracer in workflow.ensemble.tracers:
        parts = {m.source: every_part([m.galaxies.get(tracer, ())]) for m in inputs.mocks}
        most = max(map(len, parts.values()))
        short = {name: own for name, own in parts.items() if len(own) < most}
        if lone := [own[0] for own in parts.values() if most == 1 and own and _is_part(own[0])]:
            yield Note(
                "missing-parts",
                f"{listing(lone, 3)}: a first part, with no other beside it.",
                "PINOCCHIO numbers only the files of a catalogue that it splits, so check that "
                "none is missing.",
            )
        if not short:
            continue
        whole = [file_bytes(own) for own in parts.values() if len(own) == most]
        least = np.median(whole) * (1 - 0.4 / most)
        named = {name: f"{name} ({len(own)}, up to {own[-1]})" for name, own in short.items()}
        lacking = [named[name] for name, own in short.items() if file_bytes(own) < least]
        if 0 < len(lacking) <= len(whole):
            raise InputError(
                f"{workflow.path}: parts are missing. The other mocks have {most} files each, and "
                f"these have fewer and are smaller: {listing(lacking)}. Restore the missing "
                "files, or leave those mocks out."
            )
        yield Note(
            "missing-parts",
            f"Some mocks have {most} files each, and these have fewer: {listing(named.values())}.",
            "Check that no part is missing, and that no mock has a file too many.",
        )


def _is_part(path: str) -> bool:
    return whole_name(path) != path


def observed_as_mock(workflow: Workflow, inputs: Inputs, observed: Found) -> Iterator[Note]:
    """One file may hold both, in different tables or rows."""
    own, (catalogue,) = observed[0].ensemble.tracers, observed[1].mocks
    for tracer, paths in catalogue.galaxies.items():
        ours, theirs = workflow.ensemble.tracers[tracer].mocks, own[tracer].mocks
        if (ours.hdu, ours.group) == (theirs.hdu, theirs.group):
            for mock in inputs.mocks:
                for path in set(paths).intersection(mock.galaxies.get(tracer, ())):
                    yield observed_among_mocks(path, mock.source)
