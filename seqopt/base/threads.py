"""Settings of the whole process, which several threads may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class Shared:
    """The first thread to need the `setting` enters it, and the last to leave restores it.

    If each did both, one would lift another's setting, and the last would leave it for good.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._lock, self._entered = setting, threading.Lock(), ExitStack()
        self._holders = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._entered.enter_context(self._setting())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._entered.close()


_controller = cache(ThreadpoolController)
_one_blas_thread = Shared(lambda: _controller().limit(limits=1, user_api="blas"))


@contextmanager
def one_thread() -> Iterator[None]:
    """For our many small products. More BLAS threads only wait for each other on a busy machine."""
    with _one_blas_thread.held():
        yield
