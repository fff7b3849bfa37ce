"""`reader.gen2x`: the settings of Impinj's Gen2X extensions, on NUR3."""

from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.wire import gen2x
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.gen2x import Gen2xConfig, Gen2xFlag, Gen2xMode
from nur_async.gen2 import Password


@namespace
class Gen2x:
    """`reader.gen2x`: the settings of Impinj's Gen2X extensions.

    Both methods raise `UnsupportedError` unless the reader has `Feature.GEN2X`. Cancelling a call
    is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def get(self) -> Gen2xConfig:
        """Return the present settings (0x47)."""
        return gen2x.config_of(await self._link.call(gen2x.GET_GEN2X()))

    @typed
    async def set(
        self,
        *,
        flags: Gen2xFlag | int | str | None = None,
        mode: Gen2xMode | int | str | None = None,
        code_type: int | None = None,
        collision_id: int | None = None,
        protection: int | None = None,
        id_type: int | None = None,
        crypto: int | None = None,
        application_id_size: int | None = None,
        application_id: int | None = None,
        pin: Password | None = None,
    ) -> Gen2xConfig:
        """Change these fields of `Gen2xConfig`, keep the others, and return them all (0x47).

        The driver sets them again after a reconnect or a restart. `setup.store` writes them to
        the reader's flash, the PIN included. Raises `ValueError` for a bad value.
        """
        given = {
            "flags": flags,
            "mode": mode,
            "code_type": code_type,
            "collision_id": collision_id,
            "protection": protection,
            "id_type": id_type,
            "crypto": crypto,
            "application_id_size": application_id_size,
            "application_id": application_id,
            "pin": pin,
        }
        changes = gen2x.checked({name: value for name, value in given.items() if value is not None})
        if not changes:
            raise ValueError('give at least one Gen2X setting, as in set(flags="tag_focus")')
        link = self._link
        link.require(Feature.GEN2X, "Gen2X")
        async with link.operation():
            fields = {**await link.send(gen2x.GET_GEN2X()), **changes}
            request = gen2x.SET_GEN2X(**fields)
            await link.send(request)
            link.desired.remember("gen2x", Resend(request))
        return gen2x.config_of(fields)
