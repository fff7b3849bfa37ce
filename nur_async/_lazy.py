"""Names that are imported when they are first used, which keeps start-up short."""

import importlib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any


def load_on_use(
    namespace: dict[str, Any],
    names_by_module: Mapping[str, Iterable[str]],
    submodules: Collection[str] = (),
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for the module whose globals are `namespace`.

    A module that is named without `nur_async.` is in the same package.
    Type checkers and editors do not run this, so the module also imports each name under
    `TYPE_CHECKING`.
    """
    modules = {name: module for module, names in names_by_module.items() for name in names}

    def get(name: str) -> Any:
        if name in submodules:
            return importlib.import_module(f"{namespace['__package__']}.{name}")
        if name not in modules:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module = modules[name]
        if not module.startswith("nur_async."):
            module = f"{namespace['__package__']}.{module}"
        namespace[name] = getattr(importlib.import_module(module), name)
        return namespace[name]

    return get, lambda: sorted({*namespace, *modules})
