"""Every scheme, by its name and by its header."""

from typing import TypeAlias

from nur_async._tds import classic, plus
from nur_async._tds.bits import BitReader

Scheme: TypeAlias = classic.ClassicScheme | plus.PlusScheme

_ALL: tuple[Scheme, ...] = (*classic.SCHEMES, *plus.SCHEMES)
BY_NAME = {scheme.name: scheme for scheme in _ALL}
BY_HEADER = {scheme.header: scheme for scheme in _ALL}


def is_gs1_epc(epc: bytes) -> bool:
    """Return whether the words are a valid EPC of some scheme, with only padding after it."""
    source = BitReader(int.from_bytes(epc), 8 * len(epc))
    try:
        BY_HEADER[source.take(8)].decode(source)
    except (KeyError, ValueError):
        return False
    return source.only_zeros_left
