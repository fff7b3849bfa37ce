"""Names of a package that are imported when they are first used, which keeps start-up short."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any


def load_on_use(
    namespace: dict[str, Any], names_by_module: Mapping[str, Iterable[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for the package whose globals are `namespace`.

    Type checkers and editors do not run this, so the package also imports each name under
    `TYPE_CHECKING`.
    """
    package = namespace["__name__"]
    modules = {name: module for module, names in names_by_module.items() for name in names}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        namespace[name] = getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
        return namespace[name]

    return get, lambda: sorted({*namespace, *modules})
