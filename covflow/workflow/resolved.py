"""What each catalogue of a workflow came to, once its tables have inherited from each other."""

import itertools
import json
from collections.abc import Iterator

from covflow.errors import Note
from covflow.store.schema import MAIN
from covflow.workflow.inheritance import written_for
from covflow.workflow.keys import Files, Randoms
from covflow.workflow.workflow import Workflow

_PLAIN = {"weight": "no weight", "select": "no cut"}


def catalogues(workflow: Workflow) -> Iterator[tuple[str, str]]:
    """A name and a description for each: its files, columns, weight and cut."""
    for name, tracer in workflow.ensemble.tracers.items():
        for table, keys in vars(tracer).items():
            label = "galaxies" if table == "mocks" and workflow.is_observed else table
            label = label if name == MAIN else f"{name} {label}"
            if keys and keys.files:
                yield label, _described(keys)
            elif table == "mocks" and keys.function:
                yield label, f"{keys.count:,} made by the function {keys.function.name}"
            elif table == "mocks":
                yield label, f"{keys.count:,} built-in {keys.generator} mocks"
            elif table == "randoms":
                yield label, "drawn from [geometry]" if keys.subsets else "none, as RR is analytic"


def _described(keys: Files) -> str:
    given = keys.model_dump(mode="json", exclude_defaults=True, exclude=Randoms.COMMON_KEYS)
    parts = [", ".join(given.pop("files"))]
    parts += [] if keys.position or keys.sky else ["positions from the columns x, y and z"]
    parts += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given.items()]
    return "; ".join(parts + [text for key, text in _PLAIN.items() if key not in given])


def surprises(workflow: Workflow) -> Iterator[Note]:
    """What follows from the rule of inheritance, but is seldom meant."""
    tracers = workflow.ensemble.tracers
    for first, second in itertools.combinations(tracers, 2):
        if tracers[first].mocks.files and tracers[first].mocks == tracers[second].mocks:
            where = "observed catalogue" if workflow.is_observed else "mocks"
            yield Note(
                "same-tracers",
                f"The tracers {first} and {second} have the same files, weight and cut in the "
                f"{where}, so they are one sample twice.",
                "`covflow plan` shows what each reads.",
            )
    written = workflow.written
    los = str((written.get("bins") or {}).get("los", "midpoint"))
    for name, statistic in workflow.statistics.items():
        own = written.get("statistics", {}).get(name, {}).get("bins")
        if own and "los" not in own and len(statistic.bins.dims) == 2 and los.lower() != "midpoint":
            yield Note(
                "line-of-sight",
                f"statistics.{name}.bins takes the place of [bins], so its line of sight is the "
                f'midpoint and not "{los}".',
                "Give it a los.",
            )
    if workflow.observed:
        yield from _read_in_two_ways(workflow, workflow.observed)


def _read_in_two_ways(workflow: Workflow, observed: Workflow) -> Iterator[Note]:
    for name, tracer in workflow.ensemble.tracers.items():
        if name not in observed.ensemble.tracers:
            continue
        ours, theirs = tracer.randoms, observed.ensemble.tracers[name].randoms
        if not ours.files or ours.files != theirs.files:
            continue
        asked = written_for(workflow.written, workflow.samples[name], "observed", "randoms")
        for key in sorted(Files.model_fields.keys() - asked.keys()):
            if (old := getattr(ours, key)) != (new := getattr(theirs, key)):
                yield Note(
                    "randoms-read-twice",
                    f"The random file {ours.files[0]} is read with {key} = {new!r} for the "
                    f"observed catalogue, and with {f'{key} = {old!r}' if old else f'no {key}'} "
                    "for the mocks.",
                    f'Set {key} in [observed.randoms] to say which is meant; "" is none.',
                )
