"""GS1's Tag Data Standard."""

from nur_async.services.gs1.epc import EpcForms, convert_epc, decode_epc, encode_epc
from nur_async.services.gs1.identity import Gs1

__all__ = ["EpcForms", "Gs1", "convert_epc", "decode_epc", "encode_epc"]
