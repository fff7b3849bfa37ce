"""The one task that carries out what the machine says is due, and gives callers their turns.

The task lives from `open` until the connection is released, and it alone connects and closes.
So opening and closing can come in any order: they only tell the machine, and wait.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from nur_async._tasks import Notifier, now, outlast, require_loop
from nur_async.core.family import Family
from nur_async.core.machine import CLOCK_SLACK, Action, Machine
from nur_async.core.radio import Radio
from nur_async.core.states import LinkState, RadioState
from nur_async.errors import CommandError, ConnectError, ConnectionLost, NurError
from nur_async.events import Connected, Disconnected

SHUTDOWN_SECONDS = 1.0
_FAREWELL_HOLD = 0.5
_LAP_POLL = 0.005  # a signal would cost time at every report
_NOT_OPEN = "the reader is not open; use `async with`"
_CLOSED = "the reader is closed"
_LOOP_ENDED = "the reader was closed when its event loop ended"

log = logging.getLogger("nur_async.link")


class Runner:
    def __init__(self, family: Family, machine: Machine, timeout: float) -> None:
        self._family, self._machine, self._timeout = family, machine, timeout
        self.changed = Notifier()
        self.radio = Radio(family, machine, self.changed)
        self.outage = _NOT_OPEN
        """Why the link is not up."""
        self.loop: asyncio.AbstractEventLoop | None = None
        """The event loop in which the reader is open."""
        self._turn = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._opened: asyncio.Future[Exception | None]
        self._serving = self._was_up = False
        self._closes = 0
        self._link_actions: dict[Action, Callable[[], Awaitable[None]]] = {
            Action.CONNECT: self._connect,
            Action.RECOVER: self._recover,
            Action.RECONNECT: self._reconnect,
            Action.GIVE_UP: self._give_up,
        }
        self._chores: dict[Action, Callable[[], Awaitable[None]]] = {
            Action.UNDO: self.radio.undo,
            Action.START: self.radio.start,
            Action.RESTORE: self.radio.restore,
            Action.PROBE: family.prove_alive,
            Action.CHECK: self._check,
        }

    @property
    def up(self) -> bool:
        return self._machine.link is LinkState.UP

    # Opening and closing

    async def open(self) -> None:
        self.check_loop()
        closes = self._closes
        while self._task and self._machine.link in (LinkState.CLOSING, LinkState.LOST):
            await asyncio.wait([self._task])
            if self._closes != closes:
                raise self._closed_while_opening()
        if not self._machine.open():
            label = self._family.label
            raise ConnectError(f"{label} is already open; share the one `async with` block")
        self.loop = self._family.events.loop = asyncio.get_running_loop()
        self._turn, self._was_up, self.outage = asyncio.Lock(), False, _NOT_OPEN
        self._family.events.reopen()
        self._opened = opened = self.loop.create_future()
        self._task = task = self.loop.create_task(
            self._live(), name=f"nur_async {self._family.label}"
        )
        task.add_done_callback(self._task_ended)
        closes = self._closes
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
        self.check_loop()
        self._closes += 1
        self._begin_closing(_CLOSED)
        if task := self._task:
            if self._serving:
                self._serving = False
                task.cancel()
            await outlast(task)
        else:
            self._machine.released()

    def check_loop(self) -> None:
        """Raise if the reader belongs to another event loop. One that has ended gives it up."""
        if self.loop is None or self.loop is asyncio.get_running_loop():
            return
        require_loop(self.loop)
        task, self._serving = self._task, False
        with contextlib.suppress(RuntimeError):  # nothing can be scheduled on that loop
            self._begin_closing(_LOOP_ENDED)
            self._family.part()
            self._family.drop(ConnectionLost(_LOOP_ENDED))
        self._task_ended(task)

    # Callers

    def operation(self, needs_radio: bool = True) -> "Operation":
        """The sole use of the reader, in the order of asking. A stream pauses for it if need be."""
        return Operation(self, needs_radio)

    async def take_turn(self, needs_radio: bool) -> None:
        self.check_loop()
        if not self.up:
            await self.wait_until_up(self._timeout)
        turn = self._turn
        await turn.acquire()
        try:
            if not self.up:
                raise ConnectionLost(self.outage)
            if self._machine.is_in_the_way(needs_radio):
                await self._let_the_lap_end()
                await self.radio.undo()
        except BaseException:
            turn.release()
            raise

    async def _let_the_lap_end(self) -> None:
        while (deadline := self._machine.hold_operations_until()) > now() + CLOCK_SLACK:
            await self.changed.wait(min(deadline, now() + _LAP_POLL))
            if not self.up:
                raise ConnectionLost(self.outage)

    async def end_turn(self, turn: asyncio.Lock, tidy: bool) -> None:
        """Without `tidy`, what was borrowed is left to the runner's task."""
        machine = self._machine
        try:
            if tidy and machine.radio is RadioState.RESTORE_PENDING:
                with contextlib.suppress(NurError):  # the runner's task tries again
                    await self.radio.undo()
        finally:
            turn.release()
            if machine.wanted or machine.radio is not RadioState.OFF:
                machine.operation_ended(now())
                self.changed.notify()

    @property
    def turn(self) -> asyncio.Lock:
        return self._turn

    async def wait_until_up(self, timeout: float) -> None:
        def settled() -> bool:
            coming = self._machine.will_recover or self._machine.link is LinkState.OPENING
            return self.up or not coming

        await self.changed.until(settled, now() + timeout)
        if not self.up:
            raise ConnectionLost(f"{self._family.label} is not connected: {self.outage}")

    def link_failed(self, error: ConnectionLost) -> bool:
        """Whether this is the start of an outage."""
        machine, family = self._machine, self._family
        if machine.link is LinkState.CLOSING:  # the farewell has yet to undo
            return False
        self.radio.forget()
        assert self.loop
        if not machine.failed(self.loop.time(), family.last_heard):
            return False
        self.outage = str(error)
        level = logging.INFO if machine.reboot_expected else logging.WARNING
        log.log(level, "%s: %s", family.label, error)
        family.events.publish(Disconnected(self.outage))
        self.changed.notify()
        return True

    # The task

    async def _live(self) -> None:
        self._serving = True
        try:
            await self._serve()
        except asyncio.CancelledError:  # by `close`, or else as the event loop is torn down
            task = asyncio.current_task()
            assert task
            task.uncancel()
            self._begin_closing(_LOOP_ENDED)
        except Exception as error:
            log.exception("%s: the driver failed", self._family.label)
            self._begin_closing(f"the driver failed: {error!r}")
        self._serving = False
        try:
            await self._say_goodbye()
        finally:
            self._end_streams()
            await self._family.finish()

    async def _serve(self) -> None:
        machine, family = self._machine, self._family
        while (due := machine.due(family.last_heard)).action is not Action.FINISH:
            if due.at > now() + CLOCK_SLACK:
                await self.changed.wait(due.at)
            elif due.action in self._link_actions:
                async with self._turn:  # by now every caller has had its ConnectionLost
                    pass
                await self._link_actions[due.action]()
            else:
                async with self._turn:
                    await self._do_chore()

    async def _do_chore(self) -> None:
        due = self._machine.due(self._family.last_heard)  # the callers before may have changed it
        if due.action in self._chores and due.at <= now() + CLOCK_SLACK:
            try:
                await self._chores[due.action]()
            except NurError as error:  # the chore is still due, or the link is down
                log.debug("%s: %s", self._family.label, error)

    async def _connect(self) -> None:
        try:
            await self._family.connect(first=True)
        except Exception as error:
            self._opened.set_result(error)
            self._begin_closing(_CLOSED)
        else:
            self._opened.set_result(None)
            self._connected()

    async def _recover(self) -> None:
        if self._family.has_connection:
            await self._attempt(reuse=True)
        else:
            await self._attempt_failed()

    async def _reconnect(self) -> None:
        await self._attempt(reuse=False)

    async def _attempt(self, reuse: bool) -> None:
        try:
            await self._family.connect(reuse=reuse)
        except ConnectError as error:
            log.log(logging.DEBUG if str(error) == self.outage else logging.INFO, "%s", error)
            self.outage = str(error)
            await self._attempt_failed()
        else:
            self._family.stats.reconnects += 1
            self._connected()

    async def _attempt_failed(self) -> None:
        await self._family.release()
        self._machine.attempt_failed(now())

    def _connected(self) -> None:
        blind = self._machine.connected(now())
        self._family.stats.blind_seconds += blind
        log.info("%s: connected", self._family.label)
        self._family.events.publish(Connected(blind))
        self._family.announce()
        self.changed.notify()

    async def _give_up(self) -> None:
        self._machine.gave_up()
        self.changed.notify()

    async def _check(self) -> None:
        try:
            await self._family.check_health()
        finally:
            self._machine.checked(now())

    def _begin_closing(self, reason: str) -> None:
        was_up = self.up
        if self._machine.close():
            self._was_up, self.outage = was_up, reason
            self._family.interrupt(ConnectionLost(reason))
            self.changed.notify()

    async def _say_goodbye(self) -> None:
        done = False
        try:
            if self._was_up:
                self._machine.hurry(now() + _FAREWELL_HOLD)
                with contextlib.suppress(NurError, TimeoutError):
                    async with asyncio.timeout(SHUTDOWN_SECONDS), self._turn:
                        self._family.revive()
                        await self.radio.undo()
                        await self._family.shut_down()
                        done = True
        finally:
            if not done:
                self._family.part()

    def _end_streams(self) -> None:
        reason = None if self.outage == _CLOSED else self.outage
        self.radio.forget()
        if flow := self.radio.flow:
            flow.end(ConnectionLost(reason) if reason else None)
        if self._opened.done() and not self._opened.result():  # else `open` may be tried again
            self._family.events.end(reason)

    def _task_ended(self, task: "asyncio.Task[None] | None") -> None:
        if task is self._task:
            if self._machine.link is not LinkState.LOST:
                self._begin_closing(_LOOP_ENDED)  # if it was cancelled before its first step
            self._end_streams()
            self._machine.released()
            self._task = self.loop = self._family.events.loop = None
            self.changed.notify()

    def _closed_while_opening(self) -> ConnectError:
        return ConnectError(f"{self._family.label} was closed while it was being opened")


class Operation:
    """A caller's turn. It is a class since `asynccontextmanager` adds a tenth to a short call."""

    __slots__ = ("_needs_radio", "_runner", "_turn")

    def __init__(self, runner: Runner, needs_radio: bool) -> None:
        self._runner, self._needs_radio = runner, needs_radio

    async def __aenter__(self) -> None:
        await self._runner.take_turn(self._needs_radio)
        self._turn = self._runner.turn

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._runner.end_turn(self._turn, kind is None or issubclass(kind, CommandError))
