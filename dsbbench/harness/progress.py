"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import threading
import time

from tqdm import tqdm

from dsbbench.core.errors import printable
from dsbbench.harness.storage.cell import describe
from dsbbench.store.record import Record


def say(text: str) -> None:
    """Write a line, keeping any bar intact."""
    tqdm.write(printable(text), file=sys.stderr)
    sys.stderr.flush()


class Progress:
    """Counts cells as they end. Any thread may call ``advance``."""

    def __init__(self, total: int, quiet: bool) -> None:
        self._total, self._count, self._quiet = total, 0, quiet
        self._started = time.monotonic()
        self._lock = threading.Lock()
        on_terminal = sys.stderr.isatty() and total > 0 and not quiet
        self._bar = (
            tqdm(total=total, unit="cell", smoothing=0, leave=False) if on_terminal else None
        )

    def advance(self, record: Record) -> None:
        with self._lock:
            self._count += 1
            if self._bar is not None:
                self._bar.update()
            message = record.row["message"]
            if self._quiet or (self._bar is not None and not message):
                return
            elapsed = time.monotonic() - self._started
            left = tqdm.format_interval(elapsed / self._count * (self._total - self._count))
            took = f" in {record.metrics['wall_seconds']:.1f} s" if record.metrics else ""
            ending = f"{record.status}{took}{': ' if message else ''}{message}"
            say(f"[{self._count}/{self._total}, {left} left] {describe(record.row)}  {ending}")

    def leave_out(self, count: int) -> None:
        with self._lock:
            self._total -= count
            if self._bar is not None:
                self._bar.total = self._total

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
