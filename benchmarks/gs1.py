"""Decoding new SGTIN-96s against epcpy, and how reading a list grows with its length."""

import functools
import random
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import compare, target
from nur_async.services import decode_epc, read_list, with_epcs
from nur_async.sim.field import sgtin_96

with warnings.catch_warnings(action="ignore"):
    from epcpy.epc_schemes.sgtin import SGTIN, SGTINFilterValue
    from epcpy.utils.parsers import hex_to_tag_encodable

TAGS = 5_000
_random = random.Random(1)


def _ours(epc: bytes) -> tuple[object, ...]:
    found = decode_epc(epc)
    assert found
    return found.uri, found.tag_uri, found.gtin


def _epcpy(epc: bytes) -> tuple[object, ...]:
    found = hex_to_tag_encodable(epc.hex())
    tag_uri = found.tag_uri(SGTIN.BinaryCodingScheme.SGTIN_96, SGTINFilterValue.POS_ITEM)
    return found.epc_uri, tag_uri, found.gtin()


def _decoding(decode: Callable[[bytes], object], products: int) -> float:
    epcs = [sgtin_96(_random.randrange(products), _random.getrandbits(38)) for _ in range(TAGS)]
    began = time.process_time()
    for epc in epcs:
        decode(epc)
    return time.process_time() - began


def _against_epcpy(products: int) -> float:
    contenders = {
        f"{name}, a new tag of {products:,} products": (
            TAGS,
            functools.partial(_decoding, decode, products),
        )
        for name, decode in (("decode_epc", _ours), ("epcpy", _epcpy))
    }
    ours, theirs = compare(contenders).values()
    return ours / theirs


def _checking(rows: int) -> float:
    """Reading a list and making its EPCs, as `nur encode` does before it starts."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "list.csv")
        path.write_text("gtin,serial\n" + "".join(f"614141123452,{n}\n" for n in range(rows)))
        began = time.process_time()
        assert len(with_epcs(read_list(path), prefix_length=7)) == rows
        return time.process_time() - began


def main() -> None:
    assert _ours(sgtin_96(1, 2)) == _epcpy(sgtin_96(1, 2))
    target("time against epcpy, with 1,000 products", _against_epcpy(1_000), most=0.1)
    target("time against epcpy, each tag a new product", _against_epcpy(1_000_000), most=0.1)
    short, long = compare(
        {
            f"a row of a list of {rows:,}": (rows, functools.partial(_checking, rows))
            for rows in (10_000, 100_000)
        }
    ).values()
    target("cost a row at 100,000 rows against 10,000", long / short, most=1.5)
