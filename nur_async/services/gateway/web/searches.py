"""The query parameters of the API, and the answers that come from the history."""

import json
import math
import re
from collections.abc import Collection, Mapping
from datetime import datetime
from http import HTTPStatus
from typing import Any

from aiohttp import web

from nur_async import _checks as check
from nur_async.gen2 import MAX_EPC_WORDS
from nur_async.services.gateway.activity import EVENT_KINDS
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.history import FILTERS, Page, Query
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.web.access import HttpError
from nur_async.services.gs1 import encode_epc
from nur_async.services.plain import plain

EVENT_PARAMETERS = (*FILTERS, "since", "until", "before", "limit")
MAX_LIMIT = 1000
_LONGEST_VALUE = 400
_EVENTS_OF_A_TAG = 20
_GTIN_DIGITS = (8, 12, 13, 14)


def parameters(request: web.Request, known: Collection[str]) -> Mapping[str, str]:
    """Return the query. Refuse what would otherwise be ignored."""
    for name, value in request.query.items():
        if name not in known:
            takes = ", ".join(known) or "none"
            raise _bad(f"there is no parameter {name[:40]!r}; this route takes {takes}")
        if len(request.query.getall(name)) > 1:
            raise _bad(f"{name} is given more than once")
        if name != "filter" and len(value) > _LONGEST_VALUE:
            raise _bad(f"{name} must be at most {_LONGEST_VALUE} characters")
    return request.query


def epc_of(text: str) -> bytes:
    """Read an EPC as people type it, or as a tag URI."""
    try:
        is_uri = text.strip().lower().startswith("urn:")
        epc = encode_epc(text.strip()) if is_uri else check.octets("epc", text)
    except ValueError as error:
        raise _bad(str(error)) from None
    if not 0 < len(epc) <= 2 * MAX_EPC_WORDS:
        raise _bad(f"epc must be 1 to {2 * MAX_EPC_WORDS} bytes of hex")
    return epc


async def events(report: Report, given: Mapping[str, str]) -> tuple[dict[str, Any], Page]:
    """Answer `/api/events` with its fields, and the page of events that joins them."""
    query = Query(
        equals={name: _wanted(name, given[name]) for name in FILTERS if name in given},
        since=_time("since", given["since"]) if "since" in given else -math.inf,
        until=_time("until", given["until"]) if "until" in given else math.inf,
        before=_whole("before", given["before"], 0, 2**62) if "before" in given else None,
        limit=_whole("limit", given["limit"], 1, MAX_LIMIT) if "limit" in given else Query.limit,
    )
    if query.since > query.until:
        raise _bad("since must not be later than until")
    page = await _search(report, query)
    return {"next": page.next, "damaged": page.damaged, "history": report.history()}, page


async def tag(report: Report, epc: bytes) -> tuple[dict[str, Any], Page]:
    """Answer `/api/tags/EPC` likewise."""
    page = await _search(report, Query(equals={"epc": plain(epc)}, limit=_EVENTS_OF_A_TAG))
    present = [one.as_json() for one in report.pipeline.presence.present(epc)]
    known = present or [json.loads(payload) for payload in page.events]
    if not known:
        since = report.history()["since"]
        reach = f", which goes back to {since}" if since else ""
        raise HttpError(
            HTTPStatus.NOT_FOUND, f"{plain(epc)} is neither present nor in the history{reach}"
        )
    # A portal may report its crossing after the departure, and with an earlier last read.
    latest = max(known, key=lambda event: (event["last"]["time"], "portal" not in event))
    fields = {
        "epc": plain(epc),
        "gs1": latest["gs1"],
        "present": bool(present),
        **{name: latest[name] for name in ("reader", "antenna", "zone")},
        "last_seen": latest["last"]["time"],
        "next": page.next,
        "damaged": page.damaged,
    }
    return fields, page


async def _search(report: Report, query: Query) -> Page:
    try:
        return await report.queue.search(query)
    except SpoolError as error:
        raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, str(error)) from None


def _wanted(name: str, text: str) -> str:
    """Return a filter's value as events have it."""
    if name == "epc":
        return str(plain(epc_of(text)))
    if name == "gtin":
        return _gs1_key(name, text, "01", _GTIN_DIGITS).zfill(14)
    if name == "sscc":
        return _gs1_key(name, text, "00", (18,))
    if name == "kind":
        if text.strip().lower() not in EVENT_KINDS:
            raise _bad(f"kind must be one of {', '.join(EVENT_KINDS)}")
        return text.strip().lower()
    if not text or not text.isprintable():
        raise _bad(f"{name} must be a name")
    return text


def _gs1_key(name: str, text: str, identifier: str, lengths: tuple[int, ...]) -> str:
    digits = re.sub(r"[\s-]", "", text).removeprefix(f"({identifier})")
    if not (re.fullmatch("[0-9]+", digits) and len(digits) in lengths):
        raise _bad(f"{name} must be {' or '.join(map(str, lengths))} digits")
    if sum(int(digit) * (3 if at % 2 else 1) for at, digit in enumerate(reversed(digits))) % 10:
        raise _bad(f"{name} has a wrong check digit, so one of its digits is mistyped")
    return digits


def _time(name: str, text: str) -> float:
    # In a query, the + of an offset arrives as a space unless it was escaped.
    text = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text.strip())
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise _bad(f"{name} must be a time with its zone, such as 2027-01-16T08:00:00Z")
    return moment.timestamp()


def _whole(name: str, text: str, low: int, high: int) -> int:
    if not (re.fullmatch("[0-9]+", text) and low <= int(text) <= high):
        raise _bad(f"{name} must be a whole number from {low} to {high}")
    return int(text)


def _bad(problem: str) -> HttpError:
    return HttpError(HTTPStatus.BAD_REQUEST, problem)
