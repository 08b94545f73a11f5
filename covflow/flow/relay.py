"""Carrying warnings from the workers to the user, who sees each once."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from covflow.errors import CovflowWarning

MOST_SHOWN = 20

Caught = dict[str, None]  # messages, in order and each once
Handler = Callable[[str, type[Warning]], bool]  # says whether it has dealt with the warning

_thread = threading.local()


class _Hook:
    """`warnings.catch_warnings` would mix up the tasks that share a process."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Warning | str, category: type[Warning], *where: Any) -> None:
        handler = getattr(_thread, "handler", None)
        # Another library may have put its own hook between two of these.
        _thread.handler = None
        try:
            if not (handler and handler(str(message), category)):
                self._show(message, category, *where)
        finally:
            _thread.handler = handler


@contextlib.contextmanager
def _handling(handler: Handler) -> Iterator[None]:
    if not isinstance(warnings.showwarning, _Hook):
        warnings.showwarning = _Hook(warnings.showwarning)  # type: ignore[assignment]
    # This changes no rule, but makes Python forget which warnings it has shown already.
    warnings.filterwarnings("default", category=CovflowWarning, append=True)
    outer, _thread.handler = getattr(_thread, "handler", None), handler
    try:
        yield
    finally:
        _thread.handler = outer


def catching(caught: Caught) -> contextlib.AbstractContextManager[None]:
    """Put this thread's warnings in `caught`, and show none."""

    def keep(message: str, category: type[Warning]) -> bool:
        if len(caught) <= MOST_SHOWN:
            is_ours = issubclass(category, CovflowWarning)
            caught[message if is_ours else f"{category.__name__} on a worker: {message}"] = None
        return True

    return _handling(keep)


def each_once() -> contextlib.AbstractContextManager[None]:
    """Show no warning of covflow's twice, whether the checks or a worker raised it first."""
    shown: set[str] = set()

    def is_repeat(message: str, category: type[Warning]) -> bool:
        was_shown = message in shown
        if issubclass(category, CovflowWarning):
            shown.add(message)
        return was_shown

    return _handling(is_repeat)
