"""A simulator's timers, by name."""

import asyncio
from collections.abc import Callable


class Timers:
    """Setting a timer replaces the one of the same name."""

    def __init__(self) -> None:
        self._handles: dict[str, asyncio.TimerHandle] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._handles

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    def after(self, name: str, delay: float, callback: Callable[[], None]) -> None:
        def fire() -> None:
            del self._handles[name]
            callback()

        self.cancel(name)
        self._handles[name] = asyncio.get_running_loop().call_later(delay, fire)

    def cancel(self, name: str) -> None:
        if handle := self._handles.pop(name, None):
            handle.cancel()

    def cancel_all(self, but: str = "") -> None:
        for name in self._handles.keys() - {but}:
            self.cancel(name)
