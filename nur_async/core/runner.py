"""The one task that carries out what a link's machine says is due.

The task lives from `open` until the connection is released, and it alone connects and closes.
So opening and closing can come in any order: they only tell the machine, and wait.
"""

import asyncio
import contextlib
import logging
import math
import os
from collections.abc import Awaitable, Callable
from typing import Any

from nur_async._tasks import now, outlast
from nur_async._text import printable
from nur_async.core.capture import Recorder
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.core.exchange import Rebooted
from nur_async.core.link import CLOSED, LOOP_ENDED, Link
from nur_async.core.state import Action, LinkState, RadioState
from nur_async.errors import (
    CommandTimeout,
    ConnectError,
    ConnectionLost,
    HardwareError,
    NotReadyError,
    NurError,
    ProtocolError,
)
from nur_async.events import ReaderWarning

SHUTDOWN_SECONDS = 1.0
_SHUTDOWN_HOLD = 0.5
_BOOT_POLL_SECONDS = 0.1
_PASSING_FAULTS = (CommandTimeout, HardwareError, NotReadyError, ProtocolError)

log = logging.getLogger("nur_async.link")
stream_log = logging.getLogger("nur_async.stream")


class Runner:
    def __init__(self, link: Link[Any]) -> None:
        self._link, self._machine = link, link.machine
        self.adoptable = False
        """A listener has opened the link, and `async with` may still take it over."""
        self._task: asyncio.Task[None] | None = None
        self._opened: asyncio.Future[Exception | None]
        self._serving = self._closed_while_up = self._answered_now = False
        self._closes = 0
        self._link_actions: dict[Action, Callable[[], Awaitable[None]]] = {
            Action.CONNECT: self._first_connect,
            Action.RECOVER: self._recover,
            Action.RECONNECT: self._reconnect,
            Action.GIVE_UP: self._give_up,
        }
        self._radio_actions: dict[Action, Callable[[], Awaitable[None]]] = {
            Action.UNDO: link.radio.undo,
            Action.START: self._start_stream,
            Action.RESTORE: self._restore,
            Action.PROBE: link.prove_alive,
            Action.CHECK: link.check_faults,
        }

    # Opening and closing

    async def open(self) -> None:
        link = self._link
        if self.adoptable and link.up:
            self.adoptable = False
            return
        self._check_loop()
        closes = self._closes
        while self._task and self._machine.link in (LinkState.CLOSING, LinkState.LOST):
            await asyncio.wait([self._task])
            if self._closes != closes:
                raise self._closed_while_opening()
        link.opening()
        self._closed_while_up = False
        self._opened = opened = asyncio.get_running_loop().create_future()
        self._task = task = asyncio.create_task(self._run(), name=f"nur_async {link.label}")
        task.add_done_callback(self._task_ended)
        try:
            await asyncio.wait([opened, task], return_when=asyncio.FIRST_COMPLETED)
        except BaseException:
            if self._task is task:
                await self.close()
            raise
        error = opened.result() if opened.done() else self._closed_while_opening()
        if error or self._closes != closes:
            await outlast(task)
            raise error or self._closed_while_opening()

    async def close(self) -> None:
        if self._link.is_inherited:
            return
        self._check_loop()
        self._closes += 1
        self._begin_closing(CLOSED)
        if task := self._task:
            if self._serving:
                self._serving = False
                task.cancel()
            await outlast(task)
        else:
            self._machine.released()

    def _check_loop(self) -> None:
        self._link.check_loop()
        if self._link.loop is None:  # a task of an event loop that has ended never finishes
            self._task, self._serving = None, False

    def _begin_closing(self, reason: str) -> None:
        self._closed_while_up |= self._link.up
        self._link.closing(reason)

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        if task is self._task:
            self._task = None
            self._link.closed()

    def _closed_while_opening(self) -> ConnectError:
        return ConnectError(f"{self._link.label} was closed while it was being opened")

    # The task

    async def _run(self) -> None:
        self._serving = True
        try:
            await self._serve()
        except asyncio.CancelledError:  # by `close`, or else as the event loop is torn down
            task = asyncio.current_task()
            assert task
            task.uncancel()
            self._begin_closing(LOOP_ENDED)
        except Exception as error:
            log.exception("%s: the driver failed", self._link.label)
            self._begin_closing(f"the driver failed: {error!r}")
        self._serving = False
        try:
            await self._shut_down()
        finally:
            self._link.end_streams()
            await self._finish()

    async def _serve(self) -> None:
        link = self._link
        while (due := self._machine.due(link.last_heard)).action is not Action.FINISH:
            if due.at > now() + CLOCK_SLACK:
                await link.changed.wait(due.at)
            elif due.action in self._link_actions:
                await link.wait_for_earlier_operations()  # each has had its ConnectionLost by then
                await self._link_actions[due.action]()
            else:
                async with link.turn:
                    await self._act_on_radio()

    async def _act_on_radio(self) -> None:
        due = self._machine.due(self._link.last_heard)  # the callers before may have changed it
        if due.action in self._radio_actions and due.at <= now() + CLOCK_SLACK:
            try:
                await self._radio_actions[due.action]()
            except NurError as error:  # the action is still due, or the link is down
                log.debug("%s: %s", self._link.label, error)

    # Streams

    async def _start_stream(self) -> None:
        link, stream = self._link, self._link.radio.stream
        assert stream
        if self._machine.radio is RadioState.ENDED:
            link.stats.restarts += 1
        try:
            await link.radio.start(stream)
        except BaseException as error:
            passing = stream.has_run and isinstance(error, _PASSING_FAULTS)
            self._machine.start_failed(now(), retry_later=passing)
            if isinstance(error, ConnectionLost) or not isinstance(error, NurError):
                raise
            if passing:
                self._warn_of_failed_start(error)
            else:
                stream.end(error)

    async def _restore(self) -> None:
        link = self._link
        stream_log.info("%s: restarting the stream, in case it has stopped unheard", link.label)
        self._machine.restoring()
        await link.radio.undo()
        try:
            await link.refresh()
            await link.pins.read_inputs()
        except ConnectionLost:
            raise
        except NurError as error:
            self._machine.restore_failed(now())
            self._warn_of_failed_start(error)
        else:
            self._machine.restored()
            link.stats.restarts += 1

    def _warn_of_failed_start(self, error: NurError) -> None:
        status = getattr(error, "status", None)
        self._link.warn(ReaderWarning(f"the stream cannot start: {error}", status))

    # Connecting

    async def _first_connect(self) -> None:
        link = self._link
        try:
            if link.options.record is not None:
                await self._start_recording(link.options.record)
            await self._connect(reuse=False)
            if refusal := link.desired.initial_region_refusal():
                raise ConnectError(f"{link.label} failed while connecting: {refusal}")
        except Exception as error:
            self._opened.set_result(error)
            self._begin_closing(str(error) if link.supervised else CLOSED)
        else:
            self._opened.set_result(None)
            link.connected()

    async def _recover(self) -> None:
        if self._link.protocol.is_open:
            await self._reconnect(reuse=True)
        else:
            await self._attempt_failed()

    async def _reconnect(self, reuse: bool = False) -> None:
        link = self._link
        try:
            await self._connect(reuse)
        except ConnectError as error:
            if self._answered_now:  # unlike an outage, this needs someone to act
                link.warn(ReaderWarning(str(error)), at_once=True)
            log.log(logging.DEBUG if str(error) == link.outage else logging.INFO, "%s", error)
            link.outage = str(error)
            await self._attempt_failed()
        else:
            link.stats.reconnects += 1
            link.connected()

    async def _attempt_failed(self) -> None:
        await self._release()
        self._machine.attempt_failed(now())

    async def _give_up(self) -> None:
        self._machine.gave_up()

    async def _connect(self, reuse: bool) -> None:
        """Reach the reader and apply the desired settings, or raise `ConnectError`."""
        self._answered_now = False
        try:
            if not reuse:
                await self._open_connection()
            await self._greet()
        except ConnectError:
            raise
        except Exception as error:  # whatever it is, the next attempt may work
            label, self._answered_now = self._link.label, False
            log.debug("%s: an attempt to connect failed", label, exc_info=True)
            raise ConnectError(f"{label} cannot be opened: {printable(repr(error))}") from error

    async def _open_connection(self) -> None:
        link = self._link

        def failed(error: ConnectionLost) -> None:
            if protocol is link.protocol:  # an earlier connection may report its end late
                link.failed(error)

        link.protocol = protocol = link.new_protocol(
            link.stats, link.timeout, link.recorder, failed
        )
        await link.address.endpoint.connect(protocol, link.options.connect_timeout)

    async def _greet(self) -> None:
        link = self._link
        protocol, patience = link.protocol, link.options.connect_timeout
        hint, deadline = link.address.endpoint.silence_hint, now() + patience
        protocol.silence_limit = math.inf
        problem = f"no answer from {link.label} within {patience:g} s; {hint}"
        while True:
            protocol.revive()
            try:
                if await link.probe():
                    link.has_answered = self._answered_now = True
                    await link.handshake()
                    await link.pins.read_inputs()
                    if not protocol.failure:
                        break
            except ConnectError:
                raise
            except (NurError, OSError) as error:
                problem = f"{link.label} failed while connecting: {error}"
                booting = isinstance(error, NotReadyError) or isinstance(protocol.failure, Rebooted)
                if not protocol.is_open:
                    self._answered_now = False
                    raise ConnectError(f"{problem}; {hint}") from error
                if not booting:
                    raise ConnectError(problem) from error
                await asyncio.sleep(_BOOT_POLL_SECONDS)
            if now() >= deadline - CLOCK_SLACK:
                raise ConnectError(problem)
        protocol.silence_limit = 2 * link.options.keepalive - CLOCK_SLACK

    async def _start_recording(self, path: str | os.PathLike[str]) -> None:
        link = self._link

        def start() -> None:
            link.recorder = Recorder(path, link.address.family, link.name)

        starting = asyncio.get_running_loop().run_in_executor(None, start)
        try:
            await asyncio.shield(starting)
        except asyncio.CancelledError:  # the file must be open before `_finish` can close it
            await outlast(starting, link.options.connect_timeout)
            raise
        except OSError as error:
            place = printable(str(path))
            raise ConnectError(f"cannot record to {place}: {error.strerror}") from error

    # Disconnecting

    async def _shut_down(self) -> None:
        link, done = self._link, False
        try:
            if self._closed_while_up:
                self._machine.scheduler.hurry(now() + _SHUTDOWN_HOLD)
                with contextlib.suppress(NurError, TimeoutError):
                    async with asyncio.timeout(SHUTDOWN_SECONDS), link.turn:
                        link.protocol.revive()
                        await link.radio.undo()
                        await link.pins.end_pulses()
                        await link.shut_down()
                        done = True
        finally:
            if not done:
                link.shut_down_at_once()

    async def _release(self) -> None:
        """Close the connection, and return when it can be opened again."""
        link = self._link
        try:
            if link.has_protocol:
                await link.protocol.close()
            await link.address.endpoint.released()
        except Exception as error:  # a port that has vanished may fail even to close
            log.info("%s: the connection did not close cleanly: %r", link.label, error)

    async def _finish(self) -> None:
        try:
            await self._release()
        finally:
            recorder, self._link.recorder = self._link.recorder, None
            if recorder:
                await asyncio.to_thread(recorder.close)
