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
        """Return the fields that this model has, under the names that `set` takes.

        Firmware has three to eight fields in AT+INVS, and those that it lacks are left out.
        """
        async with self._link.operation():
            return await self._settings.own_fields()

    @typed
    async def set(self, **changes: Unpack[SetupChanges]) -> None:
        """Change fields by name. One that the reader has already is not written.

        - `q`, `min_q`, `max_q`: 0 to 15 (AT+Q). Changing one moves the others to keep their order.
        - `session`: 0 to 3, or `"auto"` (AT+SES).
        - `target`: `"a"`, `"b"` or `"ab"` (AT+INVS, as are the next three).
        - `select_state`: `"all"`, `"sl"` or `"not_sl"`.
        - `fast_start`: a switch.
        - `rssi_threshold`: -100 to -20 dBm. A fleet's `min_rssi` sets it.
        - `rf_mode`: the vendor's number, as 223 for ETSI, 103 for FCC or 285 anywhere (AT+RFM).
        - `channel_mask`: a bit for each channel, or 0 for all (AT+CMSK).
        - `fast_id`, `tag_focus`: switches, for Impinj tags only (AT+ICS).
        - `multiplexers`: the size of each port's multiplexer, as in `[4, 0, 0, 0]` (AT+EMX).

        Raises `ValueError` for a bad value, before anything is sent. Raises `UnsupportedError` for
        a field that this firmware lacks, and `SetupRejectedError` for a value that it refuses.
        """
        if not changes:
            raise ValueError("give at least one setup field, as in set(q=4)")
        for name, value in self._settings.parse_fields(changes).items():
            await self._settings.write(name, value)
