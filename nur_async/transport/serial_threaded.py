"""A serial port that two threads serve, for Windows, whose event loop cannot watch one.

Each thread sleeps in the system until it has work, so an idle port costs nothing.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable

from nur_async.transport.endpoint import Receiver
from nur_async.transport.serial_port import DRAIN_POLL_SECONDS, SerialPort

MAX_UNDELIVERED_BYTES = 1_048_576
"""With this much waiting for a stalled loop, the rest stays in the driver's buffer."""
_SLICE_BYTES = 32_768
_RETRY_SECONDS = 0.05
_CANCEL_SECONDS = 0.5


class ThreadedTransport(asyncio.Transport):
    """What was written reaches the port, also after `abort` and without the loop."""

    def __init__(self, receiver: Receiver, port: SerialPort) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._receiver, self._port = receiver, port
        self._lock = threading.Lock()  # over the three fields below
        self._undelivered, self._unsent = bytearray(), bytearray()
        self._closing = False
        self._has_room = threading.Condition(self._lock)
        self._has_unsent = threading.Condition(self._lock)
        self._reading = threading.Thread(target=self._read, name="nur_async read", daemon=True)
        self._writing = threading.Thread(target=self._write, name="nur_async write", daemon=True)
        self._loop.call_soon(receiver.connection_made, self)
        try:
            self._reading.start()
            self._writing.start()
        except RuntimeError:
            self.abort()
            raise

    def write(self, data: bytes | bytearray | memoryview) -> None:
        with self._lock:
            if not self._closing:
                self._unsent += data
                self._has_unsent.notify()

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        self._end(None)

    def abort(self) -> None:
        self._end(None)

    def _end(self, error: Exception | None) -> None:
        with self._lock:
            if self._closing:
                return
            self._closing = True
            self._has_room.notify()
            self._has_unsent.notify()
        self._port.begin_closing(self._stop_threads)
        self._on_loop(self._receiver.connection_lost, error)

    def _deliver(self) -> None:
        with self._lock:
            data = bytes(self._undelivered[:_SLICE_BYTES])
            del self._undelivered[:_SLICE_BYTES]
            if self._undelivered:
                self._loop.call_soon(self._deliver)
            self._has_room.notify()
        if data and not self._closing:
            self._receiver.data_received(data)

    def _fail(self, error: Exception) -> None:
        while self._undelivered:  # it came before the failure
            self._deliver()
        self._end(error)

    # The rest runs on the threads.

    def _on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _read(self) -> None:
        device = self._port.device
        try:
            while not self._closing:
                if data := device.read(max(1, min(device.in_waiting, _SLICE_BYTES))):
                    self._hand_over(data)
                elif not self._closing:  # the driver gave the read up, and may do so again
                    time.sleep(_RETRY_SECONDS)
        except Exception as error:
            self._on_loop(self._fail, error)

    def _hand_over(self, data: bytes) -> None:
        with self._lock:
            if not self._undelivered:
                self._on_loop(self._deliver)
            self._undelivered += data
            self._has_room.wait_for(
                lambda: self._closing or len(self._undelivered) < MAX_UNDELIVERED_BYTES
            )

    def _write(self) -> None:
        try:
            while data := self._wait_for_unsent():
                if self._port.device.write(data) != len(data):
                    raise OSError("the port gave up a write")
                with self._lock:
                    del self._unsent[: len(data)]
        except Exception as error:
            self._on_loop(self._fail, error)

    def _wait_for_unsent(self) -> bytes:
        with self._lock:
            self._has_unsent.wait_for(lambda: self._unsent or self._closing)
            return bytes(self._unsent)

    def _stop_threads(self, deadline: float) -> None:
        if self._writing.is_alive():
            self._writing.join(deadline - time.monotonic())
        _cancel(self._writing, self._port.device.cancel_write)
        _cancel(self._reading, self._port.device.cancel_read)


def _cancel(thread: threading.Thread, cancel_its_call: Callable[[], None]) -> None:
    # Cancelling misses a thread that is only about to make its call, so it is repeated.
    deadline = time.monotonic() + _CANCEL_SECONDS
    while thread.is_alive() and time.monotonic() < deadline:
        cancel_its_call()
        thread.join(DRAIN_POLL_SECONDS)
