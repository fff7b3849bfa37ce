"""A run of events as one value in the spool's file.

It is compressed: that spares the SD card, zlib's checksum shows damage that SQLite would not
notice, and a commit needs few statements, each of which must win the interpreter back from the
event loop.
"""

import zlib

from nur_async.services.gateway.messages import Message


def packed(messages: list[Message]) -> bytes:
    lines = (b"%b\t%b" % (message.subtopic.encode(), message.payload) for message in messages)
    return zlib.compress(b"\n".join(lines), 1)


def unpacked(row: bytes, count: int, made_at: float) -> list[Message] | None:
    """`None` if the row is damaged."""
    try:
        lines = (line.split(b"\t") for line in zlib.decompress(row).split(b"\n"))
        messages = [Message(subtopic.decode(), payload, made_at) for subtopic, payload in lines]
    except (zlib.error, ValueError, TypeError):
        return None
    return messages if len(messages) == count else None
