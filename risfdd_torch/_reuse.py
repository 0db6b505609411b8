"""Lets the schemes and sweep points of one batch share the work that they have in common."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ._random import RealizationStream

Result = TypeVar("Result")
_results: ContextVar[dict[Hashable, tuple[Any, Any]] | None] = ContextVar("results", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def in_experiment() -> bool:
    return _results.get() is not None


def _identify(argument: object) -> Hashable:
    if isinstance(argument, RealizationStream):
        return argument.identity
    return ("number", argument) if isinstance(argument, int | float) else id(argument)


def reuse(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """Call `function`; inside `reusing`, only once for the same argument objects."""
    results = _results.get()
    if results is None:
        return function(*args, **kwargs)
    key = (function, *map(_identify, args), *((name, _identify(value)) for name, value in kwargs.items()))
    if key not in results:
        # Holding the arguments keeps their ids from being handed to other objects.
        results[key] = (function(*args, **kwargs), (args, kwargs))
    return results[key][0]
