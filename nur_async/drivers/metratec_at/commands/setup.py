"""`reader.setup` of an AT reader."""

from typing import Any, Unpack

from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.metratec_at.link import MetratecAtLink
from nur_async.drivers.metratec_at.settings import MetratecAtSettings
from nur_async.drivers.metratec_at.wire.setup import SetupChanges


@namespace
class SetupCommands:
    """`reader.setup`: Q, the session, the RF mode and more. They are restored after a restart.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: MetratecAtLink) -> None:
        self._link, self._settings = link, MetratecAtSettings(link)

    async def get(self) -> dict[str, Any]:
        """Return the fields that this model has, under the names that `set` takes."""
        async with self._link.operation():
            return await self._settings.own_fields()

    @typed
    async def set(self, **changes: Unpack[SetupChanges]) -> None:
        """Change fields by name. One that the reader has already is not written.

        Raises `ValueError` for a bad value, before anything is sent. Raises `UnsupportedError` for
        a field that this firmware lacks, and `SetupRejectedError` for a value that it refuses.
        """
        if not changes:
            raise ValueError("give at least one setup field, as in set(q=4)")
        for name, value in self._settings.parse_fields(changes).items():
            await self._settings.write(name, value)
