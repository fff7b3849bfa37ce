"""Steps and checks for the tests on the toy family."""

import asyncio

import pytest

from nur_async import (
    Connected,
    Disconnected,
    ReaderWarning,
)
from tests.support.clock import now, take

GREETING = "attention handshake"


async def told(toy):
    """The events so far, in words."""
    await asyncio.sleep(0.001)
    words = {
        Connected: lambda event: "up",
        Disconnected: lambda event: f"down: {event.reason}",
        ReaderWarning: lambda event: event.message,
    }
    events = await take(toy.heard, len(toy.heard._mailbox.queue))
    return [words[type(event)](event) for event in events]


async def fails(kind, words, work, after=0):
    began = now()
    with pytest.raises(kind) as caught:
        await work
    assert (str(caught.value), now() - began) == (words, pytest.approx(after, abs=0.01))


async def operate(toy, *needs_radio, override=False, error=None):
    async with toy.operation(*needs_radio):
        if override:
            toy.radio.undo_later("mask", lambda: toy.step("unmask"))
        await toy.step("work")
        if error:
            raise error
