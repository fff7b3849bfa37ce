"""Addresses and masks that are too large for a module's firmware."""

from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire.access import MAX_MASK_BITS
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.errors import AddressTooLargeError
from nur_async.gen2 import Filter, InventoryRead, Select

# NUR2 and NUR3 take the 64-bit forms, and drop what does not fit these.
_WORD_ADDRESS_BITS = {Generation.NUR2: 16, Generation.NUR3: 32}
_MASK_BITS = {Generation.NUR2: 256, Generation.NUR3: 256}
_BIT_ADDRESS_BITS = {Generation.NUR2: 32, Generation.NUR3: 32}


def most_mask_bits(link: NurLink) -> int:
    """Return the length of the longest mask by which this reader can name a tag."""
    return _MASK_BITS.get(generation_of(link.capabilities), MAX_MASK_BITS)


def require_mask(link: NurLink, select: Select | None) -> None:
    """Raise `AddressTooLargeError` unless the reader can name a tag by this mask."""
    if select and select.bits > (most := most_mask_bits(link)):
        raise AddressTooLargeError(
            f"tag needs a mask of {select.bits} bits, but {link.model} takes {most} at most; name "
            "the tag by a read of it or by its TID, or by a part of its EPC with a Select"
        )


def require_words(link: NurLink, address: int, words: int) -> None:
    """Raise `AddressTooLargeError` unless the reader can reach each of these words."""
    bits = _WORD_ADDRESS_BITS.get(generation_of(link.capabilities), 64)
    if (last := address + max(words, 1) - 1) >> bits:
        raise _too_large(link, "address", last, bits)


def require_addresses(link: NurLink, *places: object) -> None:
    """Do the same for each `Select`, `Filter` and `InventoryRead`. Others are passed over."""
    bits = _BIT_ADDRESS_BITS.get(generation_of(link.capabilities), 64)
    for place in places:
        if isinstance(place, Filter):
            require_addresses(link, place.select)
        elif isinstance(place, InventoryRead):
            require_words(link, place.address, place.words)
        elif isinstance(place, Select) and place.bit_address >> bits:
            raise _too_large(link, "bit_address", place.bit_address, bits)


def _too_large(link: NurLink, name: str, address: int, bits: int) -> AddressTooLargeError:
    return AddressTooLargeError(
        f"{name} must stay below {2**bits} on {link.model}, which would take {address} "
        f"for {address % 2**bits}"
    )
