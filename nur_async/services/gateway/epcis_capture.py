"""Following an EPCIS capture job to its end, as GS1's REST binding describes it."""

import asyncio
import json
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from nur_async._tasks import backoff, now
from nur_async._text import printable
from nur_async.services.gateway.destination import STALLED_SECONDS, TryLater
from nur_async.services.gateway.webhook_client import Answer, WebhookClient

_LONGEST_PAUSE = 1.0
_MAX_REASON_LENGTH = 300
_UNKNOWN = "whether it was stored is unknown"


async def follow_capture_job(
    client: WebhookClient, location: str, timeout: float, on_stall: Callable[[str], None]
) -> str | None:
    """Return `None` once the job has stored its events, or else why they are to be set aside.

    Raises `TryLater` if the repository is down when the time is over, so that the batch is sent
    again as in any outage. `on_stall` is told when the job takes long.
    """
    try:
        url = client.resolve(location)
    except ValueError:
        return f"{_UNKNOWN}: its capture job's Location is no HTTP URL"
    job = "its capture job" if client.is_own(url) else "its capture job on another host"
    deadline, pauses = now() + timeout, backoff()
    stalled = asyncio.get_running_loop().call_later(
        STALLED_SECONDS, on_stall, f"{job} has not ended in {STALLED_SECONDS:g} s; still waiting"
    )
    try:
        while True:
            try:
                answer = await client.get(url)
            except TryLater as error:
                problem, is_down = f"{job} cannot be reached: {error}", True
            else:
                state, is_down = _job_state(answer), answer.is_temporary
                if state and not state["running"]:
                    return None if state["success"] else f"{job} failed: {_cause(state, client)}"
                problem = f"{job} {_unfinished(answer, state)}"
                # A repository may know a job only a moment after it has named it.
                if not (state or is_down or answer.status == HTTPStatus.NOT_FOUND):
                    return f"{_UNKNOWN}: {problem}"
            if now() >= deadline:
                if is_down and client.is_own(url):
                    raise TryLater(problem)
                return f"{_UNKNOWN}: after {timeout:g} s {problem}"
            await asyncio.sleep(min(next(pauses), _LONGEST_PAUSE, deadline - now()))
    finally:
        stalled.cancel()


def _job_state(answer: Answer) -> dict[str, Any] | None:
    """Return the capture job document, or `None` if the answer is none."""
    if not 200 <= answer.status < 300:
        return None
    try:
        document = json.loads(answer.body)
    except (ValueError, RecursionError):
        return None
    match document:
        case {"running": True} | {"running": False, "success": bool()}:
            return dict(document)
    return None


def _unfinished(answer: Answer, state: dict[str, Any] | None) -> str:
    if state:
        return "is still running"
    if 200 <= answer.status < 300:
        return "answers with something that is no capture job"
    return f"answers {answer.name}"


def _cause(state: dict[str, Any], client: WebhookClient) -> str:
    """Return the repository's words for the first error, which is an RFC 7807 problem."""
    match state.get("errors"):
        case [dict(first), *_]:
            words = [str(first[key]) for key in ("title", "detail") if first.get(key)]
            text = ": ".join(words) or str(first.get("type", "no cause is given"))
            return printable(client.without_secrets(text)[:_MAX_REASON_LENGTH])
    return "its errorFile has the cause" if state.get("errorFile") else "no cause is given"
