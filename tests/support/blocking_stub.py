"""Writes the types of `nur_async.blocking` from the async API.

Run `python -m tests.support.blocking_stub` after changing a public signature or docstring.
"""

import ast
import contextlib
import enum
import functools
import importlib
import inspect
import math
import subprocess
import sys
import textwrap
import types
import typing
from collections import abc, defaultdict
from pathlib import Path

from nur_async import NurReader, Reader, blocking
from nur_async.blocking._mirror import documentation, in_plain_words, members, needs_twin

STUB = Path(blocking.__file__).with_suffix(".pyi")
PUBLIC_MODULES = ("nur_async", "nur_async.nur", "nur_async.metratec", "nur_async.services")
HANDED_OUT = ("Tee", "InventoryStream", "Reader", "Stream", "Subscription")  # no public constructor
HEADER = """\
# Written by `python -m tests.support.blocking_stub`. Change the async API, not this file.
# ruff: noqa
"""


@functools.cache
def names_in(module):
    """A module's globals, with what it imports only for type checkers."""
    names = dict(vars(sys.modules[module]))
    for node in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
            exec(compile(ast.Module(node.body, []), module, "exec"), names)
    return names


def hints(function):
    function = inspect.unwrap(function)
    return typing.get_type_hints(function, names_in(function.__module__))


def is_ours(kind):
    return isinstance(kind, type) and kind.__module__.startswith("nur_async.")


def is_protocol(kind):
    return typing.Protocol in kind.__bases__


def type_arguments(kind, given=None):
    """For `kind` and each class that it inherits from, what its type variables stand for."""
    found = {kind: given or {}}
    for base in vars(kind).get("__orig_bases__", kind.__bases__):
        if is_ours(origin := typing.get_origin(base) or base):
            values = [found[kind].get(value, value) for value in typing.get_args(base)]
            variables = getattr(origin, "__parameters__", ())
            found |= type_arguments(origin, dict(zip(variables, values, strict=False)))
    return found


@functools.cache
def syntax_tree(kind):
    (tree,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    return tree


def attributes(kind):
    """The type and the docstring of each public attribute that a method of `kind` assigns."""
    found = {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        names = names_in(base.__module__)
        for node in syntax_tree(base).body:
            if isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
                found[node.target.id] = evaluate(node.annotation, names), None
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                for name, value, text in assignments(node):
                    if name not in found and name not in members(kind):
                        found[name] = type_of(value, node, names), text
    return found


def assignments(method):
    for node, following in zip(method.body, [*method.body[1:], None], strict=True):
        is_text = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
        text = inspect.cleandoc(following.value.value) if is_text else None
        pairs = []
        if isinstance(node, ast.AnnAssign):
            pairs = [(node.target, node)]
        elif isinstance(node, ast.Assign):
            pairs = [(target, node.value) for target in node.targets]
            if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
                pairs = zip(node.targets[0].elts, node.value.elts, strict=True)
        for target, value in pairs:
            owner, _, name = ast.unparse(target).partition(".")
            if owner == "self" and name.isidentifier() and not name.startswith("_"):
                yield name, value, text


def evaluate(node, names):
    value = eval(ast.unparse(node), names)
    return eval(value, names) if isinstance(value, str) else value


def type_of(value, method, names):
    if isinstance(value, ast.AnnAssign):
        return evaluate(value.annotation, names)
    if isinstance(value, ast.Constant) and value.value is not None:
        return type(value.value)
    if isinstance(value, ast.Call):
        maker = evaluate(value.func, names)
        return maker if isinstance(maker, type) else hints(maker)["return"]
    for argument in [*method.args.args, *method.args.kwonlyargs]:
        if argument.arg == ast.unparse(value):
            return evaluate(argument.annotation, names)
    raise TypeError(f"annotate the attribute that {method.name} sets to {ast.unparse(value)}")


def quoted(text):
    if not text:
        return "..."
    text = text.replace("\\", "\\\\").replace('"""', "'''")
    return f'"""{text}\n"""' if "\n" in text or text.endswith('"') else f'"""{text}"""'


def indented(lines):
    return textwrap.indent("\n".join(lines), "    ")


class Stub:
    def __init__(self):
        self.exported = {
            name: getattr(importlib.import_module(module), name)
            for name, module in blocking._ORIGINS.items()
        }
        self.imports = {}  # the name in the stub: its module and its name there
        self.variables = {}
        self.twins = {kind: name for name, kind in self.exported.items() if isinstance(kind, type)}

    def text(self):
        parts = [
            self.function(name, value, documentation(value), {})
            for name, value in self.exported.items()
            if not isinstance(value, type)
        ]
        written = set()
        while waiting := [kind for kind in self.twins if kind not in written]:
            written.update(waiting)
            parts += map(self.twin_class, waiting)
        by_module = defaultdict(list)
        for alias, (module, name) in sorted(self.imports.items()):
            by_module[module].append(name if alias == name else f"{name} as {alias}")
        return "\n".join(
            [
                HEADER + quoted(inspect.getdoc(blocking)),
                *(f"from {m} import {', '.join(names)}" for m, names in sorted(by_module.items())),
                "from nur_async.blocking._mirror import Items as Items, run as run",
                f"__all__ = {sorted(blocking.__all__)}",
                *self.variables.values(),
                *parts,
            ]
        )

    def imported(self, module, name):
        alias = name
        if name in self.exported or self.imports.get(name, (module, name)) != (module, name):
            alias = f"{module.rpartition('.')[2].title()}{name}"
        assert self.imports.setdefault(alias, (module, name)) == (module, name)
        return alias

    def typing(self, name):
        return self.imported("typing", name)

    def class_name(self, kind):
        if is_ours(kind) and (needs_twin(kind) or is_protocol(kind)):
            if kind not in self.twins:
                folders = kind.__module__.split(".")
                family = folders[2].title().replace("_", "") if folders[1] == "drivers" else ""
                name = f"_{family}{kind.__name__.lstrip('_')}"
                while name in self.twins.values():
                    name += "_"
                self.twins[kind] = name
            return self.twins[kind]
        if kind.__module__ == "builtins":
            return kind.__name__
        for module in PUBLIC_MODULES:
            if getattr(importlib.import_module(module), kind.__name__, None) is kind:
                return self.imported(module, kind.__name__)
        # Python 3.13 has moved some classes into private modules, such as pathlib._local.
        module = kind.__module__ if is_ours(kind) else kind.__module__.partition("._")[0]
        return self.imported(module, kind.__name__)

    def variable(self, variable):
        name = f"_{variable.__name__.lstrip('_')}"
        arguments = [self.type(each, {}) for each in variable.__constraints__]
        if variable.__bound__:
            arguments.append(f"bound={self.type(variable.__bound__, {})}")
        if isinstance(default := getattr(variable, "__default__", None), type | types.UnionType):
            arguments.append(f"default={self.type(default, {})}")
        if variable.__covariant__:
            arguments.append("covariant=True")
        maker = self.imported("typing_extensions", "TypeVar")  # it takes a default on Python 3.11
        while True:
            line = f"{name} = {maker}({', '.join([repr(name), *arguments])})"
            if self.variables.setdefault(name, line) == line:
                return name
            name += "_"

    def type(self, hint, given):
        """`hint` as blocking code meets it. `given` says what type variables stand for."""
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)

        def each(hints):
            return [self.type(hint, given) for hint in hints]

        if hint is None or hint is types.NoneType:
            return "None"
        if hint is ...:
            return "..."
        if isinstance(hint, list):
            return f"[{', '.join(each(hint))}]"
        if isinstance(hint, typing.TypeVar):
            return self.type(given[hint], {}) if hint in given else self.variable(hint)
        if hint in (typing.Any, typing.Self, typing.Never, typing.NoReturn):
            return self.typing(hint.__name__)
        if origin is None:
            return self.class_name(hint)
        if origin in (typing.Union, types.UnionType):
            return " | ".join(dict.fromkeys(each(arguments)))
        if origin is typing.Literal:
            return f"{self.typing('Literal')}[{', '.join(map(self.value, arguments))}]"
        if origin in (typing.Unpack, typing.ClassVar, typing.Final):
            return f"{self.typing(origin.__name__)}[{self.type(arguments[0], given)}]"
        if origin in (abc.Coroutine, abc.Awaitable):
            return self.type(arguments[-1], given)
        if origin in (abc.AsyncIterator, abc.AsyncIterable, abc.AsyncGenerator):
            return f"Items[{self.type(arguments[0], given)}]"
        if origin is contextlib.AbstractAsyncContextManager:
            origin, arguments = contextlib.AbstractContextManager, arguments[:1]
        return f"{self.class_name(origin)}[{', '.join(each(arguments)) or '()'}]"

    def value(self, value):
        if isinstance(value, enum.Enum):
            is_single = value.name in type(value).__members__
            return f"{self.class_name(type(value))}.{value.name}" if is_single else "..."
        is_literal = isinstance(value, int | float | str | bytes | None) and value != math.inf
        return repr(value) if is_literal else "..."

    def function(self, name, function, text, given, decorator=None, owner=None):
        forms = typing.get_overloads(inspect.unwrap(function))
        if owner and function.__module__ == "typing":  # a protocol's overloads have no body
            place = {"__module__": owner.__module__, "__qualname__": f"{owner.__name__}.{name}"}
            forms = typing.get_overloads(types.SimpleNamespace(**place))
        decorators = [self.typing("overload")] if forms else []
        if decorator:
            decorators.append(decorator)
        lines = []
        for form in forms or [function]:
            lines += [f"@{each}" for each in decorators]
            lines += [f"def {name}{self.signature(form, given)}:", indented([quoted(text)])]
        return "\n".join(lines)

    def signature(self, function, given):
        class Source(str):
            __repr__ = str.__str__

        signature, annotations = inspect.signature(function), hints(function)
        result = annotations["return"]
        if hasattr(function, "__wrapped__") and inspect.isasyncgenfunction(
            inspect.unwrap(function)
        ):
            result = contextlib.AbstractAsyncContextManager[typing.get_args(result)[0]]
        parameters = []
        for name, parameter in signature.parameters.items():
            if name in annotations:
                annotation = Source(self.type(annotations[name], given))
                parameter = parameter.replace(annotation=annotation)
            if parameter.default is not parameter.empty:
                parameter = parameter.replace(default=Source(self.value(parameter.default)))
            parameters.append(parameter)
        return inspect.Signature(parameters, return_annotation=Source(self.type(result, given)))

    def twin_class(self, kind):
        name, arguments = self.twins[kind], type_arguments(kind)

        def owner(member):
            return next(base for base in kind.__mro__ if member in vars(base))

        def given(member):
            return arguments[owner(member)]

        parent = next((base for base in kind.__mro__[1:] if base in self.exported.values()), None)
        bases = []
        if parent:
            values = [self.type(value, {}) for value in arguments[parent].values()]
            bases.append(self.twins[parent] + (f"[{', '.join(values)}]" if values else ""))
        elif hasattr(kind, "__aiter__") and not is_protocol(kind):
            step = "__anext__" if hasattr(kind, "__anext__") else "__aiter__"
            item = self.type(hints(getattr(kind, step))["return"], given(step))
            bases.append(f"Items[{item}]" if step == "__anext__" else item)
        variables = ", ".join(map(self.variable, getattr(kind, "__parameters__", ())))
        if is_protocol(kind):
            bases.append(self.typing("Protocol") + (f"[{variables}]" if variables else ""))
        elif variables:
            bases.append(f"{self.typing('Generic')}[{variables}]")

        body = [quoted(documentation(kind))] if documentation(kind) else []
        for attribute, (hint, text) in attributes(kind).items():
            body.append(f"{attribute}: {self.type(hint, {})}")
            if text := text and in_plain_words(text):
                body.append(quoted(text))
        if name in self.exported and name not in HANDED_OUT:
            text = kind.__init__.__doc__ and documentation(kind, "__init__")
            body.append(self.function("__init__", kind.__init__, text, given("__init__")))
        if hasattr(kind, "__aenter__"):
            body.append(self.function("__enter__", kind.__aenter__, None, given("__aenter__")))
            body.append("def __exit__(self, *exc_info: object) -> None: ...")
        for member, held in members(kind).items():
            function, decorator = held, None
            if isinstance(held, property | functools.cached_property):
                function, decorator = getattr(held, "fget", None) or held.func, "property"
            elif isinstance(held, classmethod | staticmethod):
                function, decorator = held.__func__, type(held).__name__
            text = None if function.__module__ == "typing" else documentation(kind, member)
            if not text and kind is Reader and hasattr(NurReader, member):
                text = documentation(NurReader, member)
            body.append(
                self.function(member, function, text, given(member), decorator, owner(member))
            )

        lines = []
        if name not in self.exported:
            lines.append(f"@{self.typing('type_check_only')}")
        elif is_protocol(kind):
            lines.append(f"@{self.typing('runtime_checkable')}")
        return "\n".join([*lines, f"class {name}({', '.join(bases)}):", indented(body or ["..."])])


def meaning(source):
    """What is left of a stub without its layout, which is the formatter's business."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = " ".join(node.value.split())
    return ast.unparse(tree).splitlines()


if __name__ == "__main__":
    STUB.write_text(Stub().text(), "utf-8")
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", STUB], check=True)
