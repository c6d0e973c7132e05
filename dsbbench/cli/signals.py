"""Stopping on SIGTERM and Ctrl-C, whatever code is running when one arrives."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_TRIES = 0.2


class Stop:
    """Raises KeyboardInterrupt for a signal, and again and again until the command has ended.

    One exception is not enough. Python drops any that is raised in a garbage collector's callback,
    where JAX spends much of its start-up, and imported code may catch it or turn it into another.
    """

    def __init__(self) -> None:
        self._signal: int | None = None
        self._repeating = False
        self._ended = threading.Event()

    @property
    def status(self) -> int:
        return 128 + (self._signal or signal.SIGINT)

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        # A shell has its background jobs ignore Ctrl-C.
        heeded = [
            x for x in (signal.SIGTERM, signal.SIGINT) if signal.getsignal(x) != signal.SIG_IGN
        ]
        handlers = {number: signal.signal(number, self._raise) for number in heeded}
        report = sys.unraisablehook
        sys.unraisablehook = lambda x: None if x.exc_type is KeyboardInterrupt else report(x)
        repeater = threading.Thread(target=self._repeat, daemon=True)
        repeater.start()
        try:
            yield
        except Exception:
            if self._signal is None:
                raise
        finally:
            self._ended.set()
            repeater.join()
            sys.unraisablehook = report
            for number, handler in handlers.items():
                signal.signal(number, handler)
        if self._signal is not None:
            raise KeyboardInterrupt

    def _raise(self, number: int, _: Any) -> None:
        repeated, self._repeating = self._repeating, False
        self._signal = number
        # A repeat must not break into the writing of the tables, though a second Ctrl-C may.
        if not (self._ended.is_set() or (repeated and _is_being_handled(sys.exception()))):
            raise KeyboardInterrupt

    def _repeat(self) -> None:
        while not self._ended.wait(_SECONDS_BETWEEN_TRIES):
            if self._signal is not None:
                self._repeating = True
                _thread.interrupt_main(signal.Signals(self._signal))


def _is_being_handled(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_being_handled(error.__context__)
    )
