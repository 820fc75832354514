"""A cache by identity, for what is derived from an immutable matrix."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

from pdeopt.linalg.sparse import Sparse


class Memo:
    """Keeps each value for as long as its matrix lives. A value must not refer to its matrix."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Sparse, dict[Hashable, Any]] = WeakKeyDictionary()

    def get[T](self, matrix: Sparse, kind: Hashable, make: Callable[[], T], *inputs: object) -> T:
        """The latest value of this kind, unless it was made from other objects as inputs."""
        known = self._known.setdefault(matrix, {})
        pairs = zip(known[kind][0], inputs, strict=True) if kind in known else None
        if pairs is None or any(old is not new for old, new in pairs):
            known[kind] = (inputs, make())
        value: T = known[kind][1]
        return value
