"""Lets whoever runs a study follow the simulations inside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, int, int], None]  # what is running, samples done, samples in all

watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Watcher) -> Iterator[None]:
    token = watcher.set(callback)
    try:
        yield
    finally:
        watcher.reset(token)
