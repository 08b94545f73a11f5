"""What covflow raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in what the user gave. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run cannot go on, for want of disk or of workers. What was counted is kept."""


class CovflowWarning(UserWarning):
    """A result that stands, but that the user should look at."""


def warn(message: str) -> None:
    warnings.warn(message, CovflowWarning, stacklevel=3)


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
