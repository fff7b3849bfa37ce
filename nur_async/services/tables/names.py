"""The fields that a column can hold, and the headers that tools and ERPs give them."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

from nur_async import _checks as check
from nur_async.gen2 import TagRead

Columns: TypeAlias = Mapping[str, str | int | None]
"""For a field, its header, its column's number from 1, or `None` for no column."""

LIST_FIELDS = ("epc", "gtin", "serial", "sscc", "quantity")
LOG_FIELDS = (*TagRead._fields, "date", "reads")

# Without case, spaces or punctuation, and the preferred one first.
_SPELLINGS = {
    "epc": "epc epchex electronicproductcode epccode epcid epcvalue epcnumber epcdata epc96 "
    "tagepc rfidepc hexepc epcuri idhex epcstring tagidhex pcepc pcandepc pcepchex",
    "gtin": "gtin gtin14 gtin13 gtin12 gtin8 ean ean13 upc gtin01 ean8 ean14 upca eancode upccode "
    "gtincode eanupc upcean gtinean eangtin eannummer eannr eannumber globaltradeitemnumber",
    "serial": "serial serialnumber serialno serialnr serial21 sn serialnum seriennummer seriennr "
    "sarjanumero",
    "sscc": "sscc sscc18 sscc00 sscccode ssccnumber serialshippingcontainercode nve",
    "quantity": "quantity qty count expected expectedquantity expectedqty qtyexpected "
    "quantityexpected onhand quantityonhand qtyonhand onhandquantity onhandqty stockonhand soh qoh "
    "instock qtyinstock quantityinstock stockqty stockquantity stocklevel currentstock "
    "inventoryquantity inventoryqty variantinventoryqty physicalinventory unrestricted "
    "unrestrictedusestock unrestrictedstock unrestricteduse freiverwendbar locationonhand "
    "locationquantityonhand inventoriedquantity onhandinventory totalstock stockcount "
    "available availablequantity availableqty quantityavailable qtyavailable availablephysical "
    "locationavailable pcs pieces units "
    "menge anzahl bestand lagerbestand sollbestand stück quantité qté cantidad quantità aantal "
    "antal määrä kpl qtéenstock quantitéenstock voorraad giacenza existencias lagersaldo "
    "varastosaldo",
    "received_at": "receivedat timestamp time at datetime readtime readat timeofread eventtime "
    "timeutc utctime timestamputc utc unixtime epoch ts seen seentime firstseen firstseentime "
    "firstseentimestamp firstseentimestamputc lastseen lastseentime lastseentimestamp "
    "lastseentimestamputc elapsed elapsedtime zeit zeitstempel uhrzeit aika",
    "date": "date readdate datum",
    "rssi": "rssi peakrssi rssipeak maxrssi rssimax rssivalue tagrssi lastrssi avgrssi rssiavg "
    "rss signal signalstrength dbm impinjpeakrssi",
    "antenna": "antenna ant antennaid antid antennaport antport antennaportnumber antennanumber "
    "antennano antno antennaindex antenne antenni port antennaname antname",
    "frequency_khz": "frequency freq channelfrequency frequenz",
    "reader": "reader readername readerid hostname readerhostname readerhost device devicename "
    "deviceid readeraddress readerip host macaddress readermac",
    "data": "data tid tidhex tagtid serializedtid impinjserializedtid fastid tiddata",
    "phase_deg": "phase phaseangle rfphase rfphaseangle impinjrfphaseangle",
    "reads": "reads readcount count seencount tagseencount timesseen totalreads tagcount",
    "channel": "channel channelindex",
    "pc": "pc pcbits pcword",
}
_NAMES = {field: [field.replace("_", "")] for field in LOG_FIELDS} | {
    field: spellings.split() for field, spellings in _SPELLINGS.items()
}
_FIELD_OF = {name: field for field, names in _NAMES.items() for name in names}
_FIELD_OF["count"] = "quantity"  # but in a table without quantities, see `name_of`
# Headers that often mean something else, so that the cells must bear them out.
TAG_NAMES = ("tagid", "rfid", "rfidtag", "rfidtagid", "rfidcode", "tag", "tags", "tagnumber")
_BARCODE = re.compile("barcode|strichcode|codebarre|viivakoodi|streckkod")

_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_UNITS = {
    "received_at": ("ms", "us", "μs", "µs", "ns", "millis", "micros", "s", "sec", "seconds"),
    "rssi": ("cdbm", "dbm", "db"),
    "frequency_khz": ("khz", "mhz", "hz"),
    "phase_deg": ("degrees", "deg", "radians", "rad", "raw"),
}
_OTHER_WORDS = {"time": "received_at", "frequency": "frequency_khz", "phase": "phase_deg"}
_OTHER_WORDS |= {"tid": "data"}


class Name(NamedTuple):
    field: str
    rank: int
    """Of several columns for one field, the lowest is used."""


def plain_name(cell: object) -> str:
    return re.sub(r"[\W_]", "", cell[:200].lower()) if isinstance(cell, str) else ""


def words_of(cell: object) -> list[str]:
    """Return the words of a header such as `Peak RSSI`, `peak_rssi` or `PeakRSSI`."""
    text = cell[:200] if isinstance(cell, str) else ""
    return [word.lower() for word in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+", text)]


def may_head_barcodes(cell: object) -> bool:
    """Return whether a header such as `Item barcode` or `Code EAN` may stand over GTINs."""
    return bool(_BARCODE.search(plain_name(cell)) or {"ean", "gtin", "upc"} & set(words_of(cell)))


def name_of(cell: object, fields: Collection[str] = LIST_FIELDS) -> Name | None:
    """Return the field that a header stands for, with or without a unit after it.

    The table's `fields` decide whether `Count` is of items or of reads.
    """
    if not isinstance(cell, str) or not (name := plain_name(cell)):
        return None
    if name == "count" and "reads" in fields:
        return Name("reads", _NAMES["reads"].index(name))
    if field := _FIELD_OF.get(name):
        return Name(field, _NAMES[field].index(name))
    for field, units in _UNITS.items():
        for stem in (name.removesuffix(unit) for unit in units):
            if _FIELD_OF.get(stem) == field:
                return Name(field, _NAMES[field].index(stem))
    stem = plain_name(_BRACKETS.sub("", cell[:200]))
    # In "EPC (old)" the brackets make it another column.
    if (field := _FIELD_OF.get(stem)) in ("quantity", "antenna", *_UNITS):
        return Name(field, _NAMES[field].index(stem))
    return None


def unit_of(cell: object, field: str) -> str | None:
    """Return the unit at the end of a header, as in `time_ms`, `timeMs` or `Time (ms)`."""
    words = words_of(cell)
    if field == "phase_deg" and plain_name(cell) == "phasedeg":  # in any case, as `PHASEDEG`
        return "deg"
    return words[-1] if words and words[-1] in _UNITS[field] else None


def checked_columns(columns: object) -> Columns:
    """Return the `columns` argument by the fields' own names, or raise `ValueError`."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise ValueError(f"columns must be a dict, not {type(columns).__name__}")
    fields, checked = dict.fromkeys((*LIST_FIELDS, *LOG_FIELDS, *_OTHER_WORDS)), {}
    for given, column in columns.items():
        if (field := str(given).strip().lower()) not in fields:
            raise ValueError(f"columns has no field {given!r:.40}; {check.likely(field, fields)}")
        if not isinstance(column, str | None):
            column = check.whole(f"columns[{given!r}], if it is no header,", column, 1, 1024)
        checked[_OTHER_WORDS.get(field, field)] = column
    return checked
