"""One use of a serial port, from opening to closing. It blocks, and needs no event loop."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable

import serial

from nur_async.transport.forks import keep_from_children

DRAIN_SECONDS = 0.5
"""How long closing waits for unsent bytes. The kernel by itself would wait 30 s."""
DRAIN_POLL_SECONDS = 0.005
RECEIVE_BUFFER_BYTES = 131_072
"""Asked of a Windows driver: eight frames that each hold a reader's whole tag buffer."""
_SEND_BUFFER_BYTES = 4096


class SerialPort:
    """Its calls may come from any thread, and each waits for the one before it."""

    def __init__(self, path: str, baud_rate: int, timeout: float | None) -> None:
        """Make it, not yet open. With a `timeout` of 0 no call blocks, and with `None` all do."""
        self.device = serial.Serial(
            baudrate=baud_rate, timeout=timeout, write_timeout=timeout, exclusive=True
        )
        self.device.port = path
        keep_from_children(self, lambda port: getattr(port.device, "fd", None))
        self._turn = threading.Lock()
        self._closing = False
        self._closed = threading.Event()

    @property
    def is_closing(self) -> bool:
        """Whether `begin_closing` was called. It stays true once the port is closed."""
        return self._closing

    def open(self) -> None:
        with self._turn:
            if not self._closing:
                self.device.open()
                if sys.platform == "win32":
                    self.device.set_buffer_size(RECEIVE_BUFFER_BYTES, _SEND_BUFFER_BYTES)

    def set_baud_rate(self, baud_rate: int) -> None:
        with self._turn:
            before = self.device.baudrate
            try:
                self.device.baudrate = baud_rate
            except Exception:
                with contextlib.suppress(Exception):  # pyserial would remember the refused rate
                    self.device.baudrate = before
                raise

    def begin_closing(self, send_the_rest: Callable[[float], None] | None = None) -> None:
        """Close on a thread of its own, which the interpreter waits for before it exits.

        The loop's executor would not do, since a last stop is written while the loop is torn
        down. `send_the_rest` runs first, and is given a deadline in `time.monotonic`.
        """
        if self._closing:
            return
        self._closing = True
        if threading.main_thread().is_alive():
            with contextlib.suppress(RuntimeError):
                threading.Thread(
                    target=self._close, args=[send_the_rest], name="nur_async close", daemon=False
                ).start()
                return
        self._close(send_the_rest)  # the interpreter is exiting, or has no thread to spare

    def wait_until_closed(self, timeout: float) -> bool:
        return self._closed.wait(timeout)

    def _close(self, send_the_rest: Callable[[float], None] | None) -> None:
        # The device may be gone, and what termios raises then is no OSError.
        with self._turn:
            deadline = time.monotonic() + DRAIN_SECONDS
            with contextlib.suppress(Exception):
                if send_the_rest:
                    send_the_rest(deadline)
                self._drain(deadline)
            with contextlib.suppress(Exception):
                self.device.close()
        self._closed.set()

    def _drain(self, deadline: float) -> None:
        while self.device.out_waiting:
            if time.monotonic() >= deadline:
                self.device.reset_output_buffer()
                return
            time.sleep(DRAIN_POLL_SECONDS)
