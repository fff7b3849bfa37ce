"""The value that a decoded EPC is."""

from dataclasses import dataclass
from functools import lru_cache

from nur_async._tds import barcodes
from nur_async.services.gs1.identity import from_text


@dataclass(frozen=True)
class Gs1:
    """What an EPC identifies, in each form that GS1's Tag Data Standard gives it."""

    scheme: str
    """Such as `sgtin-96` or `sgtin+`."""
    uri: str
    """The pure identity: `urn:epc:id:sgtin:0614141.812345.6789`. For a scheme that has no URN,
    its Digital Link."""
    tag_uri: str
    """The same with the encoding and the filter value, which `encode_epc` takes."""
    gtin: str | None = None
    sscc: str | None = None
    serial: str | None = None

    @property
    def filter(self) -> int | None:
        """The filter value, which tells items from cases and pallets. A GID has none."""
        return _parsed(self.tag_uri).filter

    @property
    def elements(self) -> dict[str, str]:
        """The key and any added data by application identifier: `{"01": ..., "21": ...}`."""
        return dict(_parsed(self.tag_uri).all_elements())

    @property
    def element_string(self) -> str | None:
        """`(01)80614141123458(21)6789`, or `None` without a GS1 key."""
        return barcodes.element_string(self.elements) or None

    @property
    def digital_link(self) -> str | None:
        """`https://id.gs1.org/01/80614141123458/21/6789`, or `None` without a GS1 key."""
        elements = self.elements
        return barcodes.digital_link(elements, _parsed(self.tag_uri).host) if elements else None


_parsed = lru_cache(maxsize=256)(from_text)
