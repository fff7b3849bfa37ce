"""Every public name, member and namespace explains itself in `help()` and in an editor."""

import ast
import functools
import inspect
import itertools
import sys

from tests.test_public_api import MODULES, namespaces, own_members, public_names


def written_doc(thing):
    """The docstring in the source. One that `dataclass` or `NamedTuple` makes up is none."""
    text = (thing.__doc__ or "").strip()
    is_made_up = inspect.isclass(thing) and text.startswith(f"{thing.__name__}(")
    return "" if is_made_up else text


def has_doc(kind, name):
    """Whether the member has one, or the member that it overrides."""
    return any(written_doc(vars(base)[name]) for base in kind.__mro__ if name in vars(base))


@functools.cache
def described_constants():
    """The names whose assignment is followed by a string, which is where editors look."""
    found = set()
    for name, module in list(sys.modules.items()):
        if name.startswith("nur_async"):
            body = ast.parse(inspect.getsource(module)).body
            for node, following in itertools.pairwise(body):
                is_text = isinstance(getattr(following, "value", None), ast.Constant)
                if isinstance(following, ast.Expr) and is_text:
                    targets = getattr(node, "targets", [getattr(node, "target", None)])
                    found |= {target.id for target in targets if isinstance(target, ast.Name)}
    return found


def undescribed(name, thing):
    if not (inspect.isclass(thing) or inspect.isfunction(thing)):
        if name.rpartition(".")[2] not in described_constants():
            yield name
        return
    if not written_doc(thing):
        yield name
    for member, held in own_members(thing) if inspect.isclass(thing) else ():
        is_code = inspect.isroutine(held) or isinstance(held, property | functools.cached_property)
        is_field = member in getattr(thing, "_fields", ())
        if is_code and not is_field and not has_doc(thing, member):
            yield f"{name}.{member}"


def test_every_public_name_member_and_namespace_has_a_docstring():
    things = [*public_names(), *namespaces()]
    assert len(things) > 200
    assert [missing for name, thing in things for missing in undescribed(name, thing)] == []
    assert all(sys.modules[module].__doc__ for module in MODULES)
