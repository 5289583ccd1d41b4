"""A memory of one value."""

from collections.abc import Callable


class Recent[T]:
    """The value that was made last, for calls that repeat their arguments.

    Threads may share it, since key and value are swapped as one. It pickles empty.
    """

    def __init__(self) -> None:
        self._entry: tuple[object, T] | None = None

    def get(self, key: object, make: Callable[[], T]) -> T:
        """The value for this key."""
        entry = self._entry
        if entry is None or entry[0] != key:
            entry = self._entry = None  # frees the old value before the new one takes memory
            entry = self._entry = key, make()
        return entry[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recent, ()
