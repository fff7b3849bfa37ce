"""What a tag's chip is and holds, and jobs on many tags: encoding a list and counting stock."""

from nur_async.services.tags.comparing import CountedTag, GtinTotal, StockCount, compare_tags
from nur_async.services.tags.counting import count_tags
from nur_async.services.tags.encode_log import EncodedTag
from nur_async.services.tags.encoding import EncodeProgress, encode_tags
from nur_async.services.tags.inspection import BankContents, TagContents, inspect_tag
from nur_async.services.tags.lists import ListRow, read_list, with_epcs
from nur_async.services.tags.sheets import write_xlsx
from nur_async.services.tags.tid import Chip, decode_tid

__all__ = [
    "BankContents",
    "Chip",
    "CountedTag",
    "EncodeProgress",
    "EncodedTag",
    "GtinTotal",
    "ListRow",
    "StockCount",
    "TagContents",
    "compare_tags",
    "count_tags",
    "decode_tid",
    "encode_tags",
    "inspect_tag",
    "read_list",
    "with_epcs",
    "write_xlsx",
]
