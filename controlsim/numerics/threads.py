"""Keep BLAS to one thread while a solver works on small matrices."""

from functools import cache
from typing import Any

import scipy.linalg.blas  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController


class OneThread:
    """A context that gives the threads back at its end.

    Waking a thread takes longer than these products do, and on a busy machine each wait can take milliseconds.
    This costs a tenth of what `threadpoolctl.threadpool_limits` does.
    """

    __slots__ = ("_before",)

    def __enter__(self) -> None:
        self._before = [(setter, count) for getter, setter in _libraries() if (count := getter()) != 1]
        for setter, _ in self._before:
            setter(1)

    def __exit__(self, *_: object) -> None:
        for setter, count in self._before:
            setter(count)


@cache
def _libraries() -> list[tuple[Any, Any]]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [(each.get_num_threads, each.set_num_threads) for each in found if each.get_num_threads()]
