"""What covflow raises and warns with."""

import contextlib
import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace


class InputError(ValueError):
    """A mistake in what the user gave. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run cannot go on, for want of disk or of workers. What was counted is kept."""


@dataclass(frozen=True)
class Note:
    """Something that the user should know of a result. Logic goes by its code, never its words."""

    code: str
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".rstrip()

    def about(self, subject: str) -> "Note":
        return replace(self, text=f"{subject}: {self.text}")


class CovflowWarning(UserWarning):
    """A result that stands, but that the user should look at. Its `code` says which kind it is."""

    code = ""


_listener: ContextVar[Callable[[Note], None] | None] = ContextVar("listener", default=None)


def warn(*notes: Note) -> None:
    """Hand the notes to whoever is listening, or else raise each as a `CovflowWarning`."""
    for note in notes:
        if listener := _listener.get():
            listener(note)
        else:
            warning = CovflowWarning(str(note))
            warning.code = note.code
            warnings.warn(warning, stacklevel=3)


@contextlib.contextmanager
def listening(listener: Callable[[Note], None]) -> Iterator[None]:
    """Give this thread's notes to `listener`, which may `warn` of them in its turn.

    The command prints them, and a worker sends those of its readers to the driver.
    """
    outer = _listener.get()

    def hear(note: Note) -> None:
        token = _listener.set(outer)
        try:
            listener(note)
        finally:
            _listener.reset(token)

    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that follows the report of an unknown name.

    >>> suggest("subset", ["size", "subsets"])
    "Did you mean 'subsets'?"
    """
    by_folded_name = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded_name, n=1)
    if nearest:
        return f"Did you mean {by_folded_name[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded_name.values(), most=30)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest.

    >>> listing(range(5), most=2)
    '0, 1 and 3 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
