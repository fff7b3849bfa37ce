"""The host name that a `++` scheme adds, so that its Digital Link needs no look-up."""

import re

from nur_async._tds.bits import BitReader, bits
from nur_async._tds.codings import CODE_40

_COUNTRIES = (
    "ac ad ae af ag ai al am ao aq ar as at au aw ax az ba bb bd be bf bg bh bi bj bm bn bo bq br "
    "bs bt bw by bz ca cc cd cf cg ch ci ck cl cm cn co cr cu cv cw cx cy cz de dj dk dm do dz ec "
    "ee eg eh er es et eu fi fj fk fm fo fr ga gd ge gf gg gh gi gl gm gn gp gq gr gs gt gu gw gy "
    "hk hm hn hr ht hu id ie il im in io iq ir is it je jm jo jp ke kg kh ki km kn kp kr kw ky kz "
    "la lb lc li lk lr ls lt lu lv ly ma mc md me mg mh mk ml mm mn mo mp mq mr ms mt mu mv mw mx "
    "my mz na nc ne nf ng ni nl no np nr nu nz om pa pe pf pg ph pk pl pm pn pr ps pt pw py qa re "
    "ro rs ru rw sa sb sc sd se sg sh si sk sl sm sn sr ss st su sv sx sy sz tc td tf tg th tj tk "
    "tl tm tn to tr tt tv tw tz ua ug us uy uz va vc ve vg vi vn vu wf ws ye yt za zm zw "
)
_COMPOUNDS = (
    "com.au net.au org.au co.at com.bd co.bd com.br net.br co.nz com.ng com.pk co.in com.in co.il "
    "co.jp co.za co.kr com.es com.lk co.th co.tt com.tt com.tr biz.tr com.ua co.uk co.zm com.zm "
    "com.cn org.cn net.cn gov.cn"
)
# Seven-bit codes that are no character of GS1's stand for common starts and ends of names.
# Those below 4 take seven more bits.
_SHORT = {0x1E: "qr.", 0x1F: "www.", 0x20: "id.", 0x5B: ".com", 0x5C: ".org", 0x5D: ".net"}
_SHORT |= {0x5E: ".int", 0x60: ".edu", 0x7B: ".gov", 0x7C: ".mil", 0x7D: ".biz", 0x7E: ".eco"}
_SHORT |= {0x7F: ".med"}
_FIRST_SHORT = 4
_LONG = {code: f".{name}" for code, name in enumerate(_COUNTRIES.split())}
_LONG |= {code: f".{name}" for code, name in enumerate(_COMPOUNDS.split(), 2 << 7)}
_LONG[3 << 7] = ".tech"
_HOST = "[0-9A-Za-z._:-]+"
_LENGTH_BITS = 6


def encode_host(host: str) -> str:
    if not re.fullmatch(_HOST, host):
        raise ValueError("the host must be a name of letters, digits, dots and hyphens")
    if host == host.upper() and "_" not in host:
        indicator, length, encoded = "0", len(host), CODE_40.pack(host)
    else:
        codes = {text: bits(code, 7) for code, text in _SHORT.items()}
        codes |= {text: bits(code, 14) for code, text in _LONG.items()}
        longest_first = "|".join(map(re.escape, sorted(codes, key=len, reverse=True)))
        pieces = re.findall(f"{longest_first}|.", host)
        encoded = "".join(codes.get(piece) or bits(ord(piece), 7) for piece in pieces)
        indicator, length = "1", len(encoded) // 7
    if length.bit_length() > _LENGTH_BITS:
        raise ValueError("the host is too long")
    return indicator + bits(length, _LENGTH_BITS) + encoded


def decode_host(source: BitReader) -> str:
    in_ascii, length = source.take(1), source.take(_LENGTH_BITS)
    host = _from_codes(source, length) if in_ascii else CODE_40.unpack(source, length)
    # A tag must not be able to smuggle a path or a user into the link.
    if not re.fullmatch(_HOST, host):
        raise ValueError("its host is not a host name")
    return host


def _from_codes(source: BitReader, count: int) -> str:
    host = ""
    codes = (source.take(7) for _ in range(count))
    for code in codes:
        if code >= _FIRST_SHORT:
            host += _SHORT.get(code, chr(code))
        elif (second := next(codes, None)) is not None and code << 7 | second in _LONG:
            host += _LONG[code << 7 | second]
        else:
            raise ValueError("its host has an unknown abbreviation")
    return host
