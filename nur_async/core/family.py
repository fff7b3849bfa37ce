"""All that the runner asks of a link. `Link` provides it, with a family's own commands."""

from typing import Protocol

from nur_async.core.notifications import Hub
from nur_async.core.settings import Settings
from nur_async.errors import ConnectionLost
from nur_async.events import ReaderWarning
from nur_async.info import Stats


class Family(Protocol):
    label: str
    stats: Stats
    events: Hub
    desired: Settings

    @property
    def last_heard(self) -> float: ...

    @property
    def has_connection(self) -> bool: ...

    async def connect(self, *, first: bool = False, reuse: bool = False) -> None:
        """Reach the reader and apply the settings, or raise `ConnectError`."""

    def announce(self) -> None:
        """Warn of what the latest connect found."""

    async def prove_alive(self) -> None: ...

    async def check_health(self) -> None: ...

    async def refresh(self) -> None:
        """Make up for a reboot that may have gone unnoticed."""

    async def shut_down(self) -> None:
        """Turn the radio off before closing."""

    def part(self) -> None:
        """The same without waiting, for when the reader does not answer in time."""

    def interrupt(self, error: ConnectionLost) -> None:
        """Fail every request, and keep the connection."""

    def revive(self) -> None: ...

    def drop(self, error: ConnectionLost) -> None:
        """Fail every request, and cut the connection."""

    async def release(self) -> None:
        """Close the connection, and return when it can be opened again."""

    async def finish(self) -> None:
        """Release all that was acquired since the first connect."""

    def lap_broken(self, seconds: float) -> None:
        """The stream has resumed with any of its antennas. A lap of them takes so long."""

    def warn(self, warning: ReaderWarning) -> None: ...
