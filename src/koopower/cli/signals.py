"""SIGINT and SIGTERM ask for a stop, which training makes at its next step."""

import multiprocessing
import os
import signal
import time
from contextlib import suppress
from types import FrameType


class _Stop:
    status = 0  # 130 or 143, once a signal has come
    since = 0.0

    def listen(self) -> None:
        """Take each signal that has no handler. A launcher's own stays: submitit requeues a job that SLURM ends."""
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler):
                signal.signal(number, self._receive)

    def __call__(self) -> bool:
        return bool(self.status)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.status and number == signal.SIGINT and time.monotonic() > self.since + 1:
            os._exit(self.status)  # a second Ctrl-C does not wait; the last checkpoint is whole
        if not self.status:
            self.status, self.since = 128 + number, time.monotonic()
            for worker in multiprocessing.active_children():  # the jobs of a parallel sweep
                with suppress(ProcessLookupError):
                    if worker.pid:
                        os.kill(worker.pid, number)


stop = _Stop()
