"""Marks that tell `nur_async.blocking` how to treat a class or an error."""

from typing import TypeVar

C = TypeVar("C", bound=type)
E = TypeVar("E", bound=Exception)


def namespace(kind: C) -> C:
    """Mark a class of commands, such as `reader.gpio`. Its instances belong to the event loop."""
    kind._is_namespace = True  # type: ignore[attr-defined]  # noqa: SLF001 - our own mark
    return kind


def is_namespace(kind: type) -> bool:
    return hasattr(kind, "_is_namespace")


def reads_by_batch(kind: C) -> C:
    """Mark a source whose `batches` goes on where its `async for` left off, and the reverse."""
    kind._reads_by_batch = True  # type: ignore[attr-defined]  # noqa: SLF001 - our own mark
    return kind


def is_read_by_batch(kind: type) -> bool:
    return hasattr(kind, "_reads_by_batch")


def advising_with(kind: type[E], before: str, after: str = "") -> E:
    """Make an error that advises `async with`, or for a blocking caller plain `with`."""
    error = kind(f"{before}`async with`{after}")
    vars(error)["_blocking_args"] = (f"{before}`with`{after}",)
    return error


def reword_for_blocking(error: Exception) -> None:
    error.args = vars(error).get("_blocking_args", error.args)
