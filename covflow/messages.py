"""Telling the user how work is going."""

import contextlib
import sys


def say(message: str) -> None:
    """A line about the run's progress. Results go to standard output, and these do not."""
    # A closed pipe or terminal is no reason to lose a run.
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
