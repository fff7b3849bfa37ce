"""Keeping connections out of forked children, such as the workers of a process pool.

A child's copy of a descriptor would hold a serial port's lock, or keep a reader's one TCP
connection open, after the parent has closed its own. So the child's copy is replaced by the null
device, which also swallows whatever the child writes while it unwinds the parent's `with` blocks.
"""

import os
import weakref
from collections.abc import Callable
from typing import Any

_descriptors: weakref.WeakKeyDictionary[Any, Callable[[Any], int | None]]
_descriptors = weakref.WeakKeyDictionary()


def keep_from_children(owner: Any, descriptor_of: Callable[[Any], int | None]) -> None:
    """Register a descriptor for as long as `owner` lives. A closed one is `None` or -1."""
    _descriptors[owner] = descriptor_of


def _let_go() -> None:
    for owner, descriptor_of in list(_descriptors.items()):
        descriptor = descriptor_of(owner)
        if descriptor is not None and descriptor >= 0:
            null = os.open(os.devnull, os.O_RDWR)
            os.dup2(null, descriptor, inheritable=False)
            os.close(null)
    _descriptors.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
