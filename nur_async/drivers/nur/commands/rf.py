"""`reader.rf`: antennas, tuning, measurements and channels."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.stream import Stream
from nur_async.drivers.nur.commands.antennas import Antenna, number_of, numbers_of
from nur_async.drivers.nur.commands.setup import SetupCommands
from nur_async.drivers.nur.jobs import EventJob
from nur_async.drivers.nur.link import HOP_TABLE, NurLink, Resend
from nur_async.drivers.nur.wire import rf, setup
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.rf import (
    ChannelLevel,
    HopTable,
    ReflectedPower,
    TuneDepth,
    TuneResult,
    TuningSource,
)
from nur_async.drivers.nur.wire.setup import Autotune, OpFlag, RfProfile
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import SetupRejectedError


@namespace
class Rf:
    """`reader.rf`: antennas, their tuning, and the radio's channels.

    A command that the reader lacks raises `UnsupportedError`. Cancelling a call is safe, but a
    request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link, self._setup = link, SetupCommands(link)

    @typed
    async def tune(
        self,
        antenna: Antenna = 0,
        *,
        band: int | None = None,
        depth: TuneDepth = TuneDepth.WIDE,
        save: bool = False,
        good_enough_dbm: int = -100,
    ) -> list[TuneResult]:
        """Match the radio to an antenna, and return the result for each band that was tuned (0x66).

        It takes up to 20 s. Bands 0 to 5 are 850 to 950 MHz, and the default is all of them.
        """
        antenna = await number_of(self._link, antenna)
        fields = {
            "depth": check.member("depth", depth, TuneDepth),
            "antenna": antenna,
            "save": int(bool(save)),
            "good_enough_dbm": good_enough_dbm,
        }
        if band is None:
            reply = await self._link.call(rf.TUNE_ALL(**fields))
            results = dict(enumerate(reply["bands"]))
        else:
            reply = await self._link.call(rf.TUNE_BAND(band=band, **fields))
            results = {band: reply["result"]}
        return [
            TuneResult(antenna, n, rf.BAND_CENTRES_KHZ[n], r["reflected_dbm"], r["i"], r["q"])
            for n, r in results.items()
        ]

    async def restore_tuning(self, source: TuningSource = TuningSource.USER) -> None:
        """Go back to a saved tuning (0x66)."""
        await self._link.call(
            rf.RESTORE_TUNING(source=check.member("source", source, TuningSource))
        )

    @typed
    async def save_tuning(self, antenna: Antenna | None = None) -> None:
        """Keep the present tuning of one antenna, or of all, over a restart. Only L2 does.

        The command is 0x66.
        """
        number = 0
        if antenna is not None:
            number = check.whole("antenna", await number_of(self._link, antenna), 0, 3) + 1
        await self._link.call(rf.SAVE_TUNING(antenna_plus_one=number))

    @typed
    async def set_autotune(self, on: bool, *, threshold_dbm: int | None = None) -> None:
        """Let the reader tune by itself; with a threshold, only when more is reflected (0x22)."""
        await self._setup.set(
            autotune=Autotune(bool(on), threshold_dbm is not None, threshold_dbm or 0)
        )

    async def set_profile(self, profile: RfProfile | str) -> None:
        """Trade range for speed, on NUR2 and later (0x22)."""
        await self._setup.set(rf_profile=profile)

    @typed
    async def set_phase(self, on: bool, *, difference: bool = False) -> None:
        """Give reads `phase_deg` in place of `timestamp_ms`, or stop doing so (0x22).

        Raises `UnsupportedError` if the reader cannot measure it. `difference` needs NUR3.
        """
        feature = Feature.PHASE_DIFFERENCE if difference else Feature.PHASE
        if on:
            self._link.require(feature, "tag phase", certain=True)
        flag = OpFlag.PHASE_DIFFERENCE if difference else OpFlag.PHASE
        await self._setup.set_op_flags(flag if on else OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE, on)

    @typed
    async def reflected_power(
        self,
        frequency_khz: int | None = None,
        *,
        antenna: Antenna | None = None,
        with_frequency: bool = False,
    ) -> ReflectedPower:
        """Return the power that an antenna reflects (0x60 or 0x67).

        By default that is the selected antenna, at the middle channel. `with_frequency` uses a
        newer command whose reply names the frequency. Raises `SetupRejectedError` if `antenna` is
        not enabled.
        """
        link = self._link
        command = rf.GET_REFLECTED_POWER_EX if with_frequency else rf.GET_REFLECTED_POWER
        request = command(frequency_khz=frequency_khz)
        antenna = None if antenna is None else await number_of(link, antenna)
        self._require_enabled(antenna)
        selection = None if antenna is None else setup.checked({"selected_antenna": antenna})
        async with link.operation():
            if selection:
                await link.override_setup(selection)
            measured = await link.send(request)
        return replace(measured, frequency_khz=measured.frequency_khz or frequency_khz)

    def _require_enabled(self, antenna: int | None) -> None:
        # NUR2 and NUR3 would not refuse the selection, but measure another antenna.
        values = self._link.setup
        mask = values.get("antenna_mask_ex") or values.get("antenna_mask")
        if mask and isinstance(antenna, int) and antenna >= 0 and not mask >> antenna & 1:
            message = f"antenna {antenna} is not enabled; enable it with set_antennas first"
            raise SetupRejectedError(message, Status.BAD_PARAMETER, ("selected_antenna",))

    @typed
    async def scan_channels(self, channel: int | None = None) -> list[ChannelLevel]:
        """Return the level of other transmitters on every channel of the region, or on one.

        The command is 0x63.
        """
        return list(await self._link.call(rf.SCAN_CHANNELS(channel=channel)))

    async def antenna_map(self) -> dict[int, str]:
        """Return the name of each antenna, by its number (0x25)."""
        return await self._link.call(rf.GET_ANTENNA_MAP())

    @typed
    async def antenna_numbers(self, *antennas: Antenna) -> tuple[int, ...]:
        """Return the numbers of these antennas, as reads have them (0x25).

        Case does not matter in a name, and `"Beam1"` also stands for `"Beam1.X"` and `"Beam1.Y"`.
        Raises `ValueError` for a name that the reader does not have, and `UnsupportedError` if it
        names none.
        """
        return tuple(await numbers_of(self._link, antennas))

    @typed
    async def extend_carrier(self, on: bool) -> None:
        """Keep tags powered between commands, for one channel time (0x62)."""
        self._link.carrier_extended |= bool(on)
        await self._link.call(rf.EXTEND_CARRIER(on=int(bool(on))))
        self._link.carrier_extended = bool(on)

    @typed
    @asynccontextmanager
    async def continuous_carrier(self, channel: int) -> AsyncIterator[None]:
        """Transmit a plain carrier until the block ends or is cancelled (0x61).

        It is for shielded test benches only.
        """
        start = rf.START_CARRIER(channel=channel)
        job = EventJob[None](self._link, lambda: start, rf.STOP_CARRIER(), timeout=None)
        async with Stream[None](self._link, job):
            yield

    @typed
    async def hold_channel(self, channel: int | None) -> None:
        """Stay on one channel, which most regions forbid outside a test. `None` hops again.

        The command is 0x6A.
        """
        index = rf.RESUME_HOPPING if channel is None else check.whole("channel", channel, 0, 254)
        await self._link.call(rf.HOLD_CHANNEL(channel=index), "channel")

    @typed
    async def get_hop_table(self, *, extended: bool = True) -> HopTable | None:
        """Return the custom hop table, or `None`. Old firmware needs `extended=False`.

        The command is 0x29 or 0x2A.
        """
        return await self._link.call((rf.GET_HOP_TABLE_EX if extended else rf.GET_HOP_TABLE)())

    @typed
    async def set_hop_table(self, table: HopTable) -> None:
        """Load a hop table, which is used once the region is `Region.CUSTOM` (0x29 or 0x2A).

        The driver does not check that it is legal. It is restored after a reconnect.
        """
        fields, command = rf.hop_table_fields(table), rf.SET_HOP_TABLE
        if table.lbt_threshold_dbm is not None or table.max_tx_level is not None:
            command = rf.SET_HOP_TABLE_EX
            fields |= {name: fields[name] or 0 for name in ("lbt_threshold_dbm", "max_tx_level")}
        request = command(**fields)
        async with self._link.operation():
            await self._link.send(request)
            held = (rf.GET_HOP_TABLE_EX if command is rf.SET_HOP_TABLE_EX else rf.GET_HOP_TABLE)()
            self._link.desired.remember(HOP_TABLE, Resend(request, held))
