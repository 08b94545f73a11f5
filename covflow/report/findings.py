"""What a reduction found, and what else its report says about the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from covflow.errors import Note
from covflow.reduce.inference.verdict import Verdict


@dataclass(frozen=True)
class RunFacts:
    title: str = "covflow"
    workflow: str = ""  # the text of the workflow file
    versions: Mapping[str, str] = field(default_factory=dict)  # by package
    failed: Mapping[str, str] = field(default_factory=dict)  # the cause, by mock
    input_notes: Sequence[Note] = ()  # about the inputs, from before the counting
    objections: Sequence[Note] = ()  # faults of the ensemble, each of which forbids "usable"
    redshifts: Mapping[str, float] = field(default_factory=dict)  # effective, by statistic
    sources: Mapping[str, str] = field(default_factory=dict)  # attrs that name the counts reduced
    regions: Sequence[str] = ()  # those that were combined, or the one that was chosen
    # By catalogue, such as "mocks" or "NGC z1 randoms": its files, weight, cut and size, in words.
    catalogues: Mapping[str, str] = field(default_factory=dict)
    # By region, or under "": some randoms as rows of x, y, z and jackknife patch.
    patch_points: Mapping[str, np.ndarray] = field(default_factory=dict)
    patches_on_sky: bool = True  # or else in a box
    # What follows `covflow reduce` to repeat this reduction: the folder and options such as
    # --output; and the keys of [reduce] that were chosen in place of the workflow's.
    arguments: Sequence[str] = ()
    choices: Mapping[str, object] = field(default_factory=dict)
    is_in_memory: bool = False  # so that only Python can repeat it
    # Mean CPU seconds per mock for "load", "dd" and one "subset".
    seconds: Mapping[str, float] | None = None


class Advice(NamedTuple):
    need: str  # what a usable covariance needs
    alternatives: Sequence[tuple[str, str]] = ()  # what else can be done, each with its command

    def steps(self) -> list[tuple[str, str]]:
        return [
            (f"{'Or' if number else 'Without counting again, you can'} {what}:", command)
            for number, (what, command) in enumerate(self.alternatives)
        ]


@dataclass(frozen=True)
class Findings:
    results: xr.Dataset  # as store/variables.py declares them; from one mock there is no `cov`
    facts: RunFacts
    verdict: Verdict
    advice: Advice | None = None
    notes: Sequence[Note] = ()
    has_mocks: bool = True  # or else the one row is the observed catalogue
    bases: Mapping[str, Callable] = field(default_factory=dict)  # of amplitudes, by statistic
