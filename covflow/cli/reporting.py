"""What the commands say when they stop, and their exit status."""

import contextlib
import functools
import os
import re
import sys
import textwrap
import traceback
from collections.abc import Iterator
from typing import TextIO

import typer

from covflow.errors import InputError, RunError, listening

INCOMPLETE, BAD_INPUT, INTERRUPTED = 1, 2, 130


def show(text: str, file: TextIO | None = None) -> None:
    """Print `text`. A terminal would break its lines anywhere, so there they are wrapped first."""
    file = file or sys.stdout
    if file.isatty():
        columns = os.environ.get("COLUMNS", "")
        width = int(columns) if columns.isdecimal() else os.get_terminal_size(file.fileno()).columns
        text = "\n".join(wrapped(line, max(width or 80, 20)) for line in text.split("\n"))
    print(text, file=file, flush=True)


def wrapped(line: str, width: int) -> str:
    r"""Break `line` between words. An indented command can still be pasted.

    >>> print(wrapped("  covflow reduce 'my runs/a-b' --s 20:140:20", 32))
      covflow reduce 'my runs/a-b' \
        --s 20:140:20
    """
    indent = line[: len(line) - len(line.lstrip())]
    if len(line) <= width:
        return line
    if not (indent and line.startswith("covflow ", len(indent))):
        return textwrap.fill(
            line,
            width,
            subsequent_indent=indent + "  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    rows = [indent + "covflow"]
    for word in re.findall(r"""(?:--\S+ )?(?:'[^']*'|"[^"]*"|\S)+""", line)[1:]:
        if len(f"{rows[-1]} {word} \\") > width:
            rows.append(indent + " ")
        rows[-1] += f" {word}"
    return " \\\n".join(rows)


@contextlib.contextmanager
def reporting(left: str = "What was counted is kept; run again to go on.") -> Iterator[None]:
    """Turn what a user can cause into a message and an exit status.

    `left` says what remains of work that was cut short.
    """
    # The cache shows each note once.
    listener = functools.cache(lambda note: show(f"Warning: {note}", sys.stderr))
    try:
        with listening(listener):
            yield
    except InputError as error:
        _stop(f"Error: {error}", BAD_INPUT)
    except RunError as error:
        _stop(f"Error: {error}. {left}", INCOMPLETE)
    except (KeyboardInterrupt, Exception) as error:
        # Compiled libraries wrap Ctrl-C in errors of their own, and pydantic keeps only its name.
        if not re.search(
            r"(?m)^\s*KeyboardInterrupt\b", "".join(traceback.format_exception(error))
        ):
            raise
        _stop(f"Interrupted. {left}", INTERRUPTED)


def _stop(message: str, exit_status: int) -> None:
    show(message, sys.stderr)
    raise typer.Exit(exit_status)
