"""What the commands say when they stop, and their exit status."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from covflow.errors import CovflowWarning, InputError, RunError

INCOMPLETE, BAD_INPUT, INTERRUPTED = 1, 2, 130


@contextlib.contextmanager
def reporting(left: str = "What was counted is kept; run again to go on.") -> Iterator[None]:
    """Turn what a user can cause into a message and an exit status.

    `left` says what remains of work that was cut short.
    """

    def show(message: Warning | str, category: type[Warning], *details: Any) -> None:
        if issubclass(category, CovflowWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *details)

    show_others = warnings.showwarning
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", CovflowWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except InputError as error:
        _stop(f"Error: {error}", BAD_INPUT)
    except RunError as error:
        _stop(f"Error: {error}. {left}", INCOMPLETE)
    except KeyboardInterrupt:
        _stop(f"Interrupted. {left}", INTERRUPTED)


def _stop(message: str, exit_status: int) -> None:
    print(message, file=sys.stderr)
    raise typer.Exit(exit_status)
