"""Catalogues that a process keeps from one mock to the next."""

import threading
from collections.abc import Callable
from typing import Any


class _Latest:
    """What a process has made for one owner, kept until another asks."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owner: object = None
        self._made: dict[object, Any] = {}

    def get(self, owner: object, key: object, make: Callable[[], Any]) -> Any:
        with self._lock:
            if owner != self._owner:
                self._owner, self._made = owner, {}
            made = self._made
            if key not in made:
                made[key] = make()
            return made[key]

    def forget(self) -> None:
        self._made = {}


SHARED_RANDOMS, PARENTS = _Latest(), _Latest()


def forget_catalogues() -> None:
    SHARED_RANDOMS.forget()
    PARENTS.forget()
