"""What is known of each model, by the name in its `+SW` line."""

from typing import NamedTuple


class Model(NamedTuple):
    power_dbm: tuple[int, int] | None
    """The range that most sources give."""
    possible_dbm: tuple[int, int]
    """The widest range that any source gives. Within it, the reader decides."""
    ports: int | None
    least_firmware: tuple[int, int] = (0, 0)
    """The oldest that the vendor's SDK takes."""


UNKNOWN = Model(None, (-2, 33), None)
_MODELS = {
    "PULSARLR": Model((0, 30), (0, 30), 4, (1, 6)),
    "PULSARFL": Model((0, 30), (0, 30), None),
    "PLRM": Model((0, 30), (0, 33), 4, (1, 13)),
    "DESKIDUHFV2F": Model((0, 9), (-2, 17), 1, (1, 6)),
    "DESKIDUHFV2": Model((0, 9), (-2, 17), 1, (1, 5)),
    "QRG2ETSI": Model((0, 9), (0, 9), 1, (1, 10)),
    "QRG2": Model((0, 9), (0, 9), 1, (1, 9)),
    "DWARFG2V2": Model((0, 21), (0, 21), 1, (1, 4)),
    "DWARFG2MINIV2": Model((0, 9), (0, 9), 1, (1, 5)),
    "DWARFG2XRV2": Model((0, 27), (0, 27), 1, (1, 4)),
}


def model_named(name: str) -> Model:
    """Return the model of this name, whatever its letter case and punctuation."""
    bare = "".join(filter(str.isalnum, name.upper()))
    return next((model for start, model in _MODELS.items() if bare.startswith(start)), UNKNOWN)
