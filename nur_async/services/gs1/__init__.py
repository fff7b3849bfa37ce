"""GS1's Tag Data Standard."""

from nur_async.services.gs1.epc import Gs1, decode_epc, encode_epc

__all__ = ["Gs1", "decode_epc", "encode_epc"]
