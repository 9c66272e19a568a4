"""Text that identifies the static parts of a program, in this process and in later ones.

`repr` and `==` will not do: classes share names, and 1, 1.0 and True are equal but trace apart.
"""

import dataclasses
import hashlib
import sys
import weakref
from collections.abc import Hashable
from enum import Enum
from functools import cached_property, partial
from pathlib import Path
from types import MethodType
from typing import NamedTuple

import numpy as np
from jax.tree_util import PyTreeDef

PACKAGE_FOLDER = Path(__file__).parents[1]
#: Their code can end up in a program, so their versions are part of its name on disk.
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "blackjax", "numpyro")

_PLAIN = {type(None), type(...), bool, int, float, complex, str, bytes, range}
_BUILT_IN: set[type] = _PLAIN | {tuple, list, dict, set, frozenset, slice, partial, MethodType}

#: By `id`, for the frozen objects that are alive. A model passes the same ones in every call.
_remembered: dict[int, tuple[weakref.ref, str]] = {}


class Description(NamedTuple):
    """Equal for values that give the same program.

    Attributes:
        text: all that can be said in words.
        foreign: what cannot, such as a user's code. With any, the text is no name for the disk.
    """

    text: str
    foreign: tuple[Hashable, ...]


def describe(value: object) -> Description:
    foreign: list[Hashable] = []
    return Description(_text(value, foreign), tuple(foreign))


def _text(value: object, foreign: list[Hashable]) -> str:
    if type(value) in _PLAIN:
        return repr(value)
    if id(value) in _remembered:
        return _remembered[id(value)][1]
    if isinstance(value, PyTreeDef):
        return _structure_text(value, foreign)
    if isinstance(value, type):
        return _class_text(value, foreign)
    if isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return f"{value.dtype!r}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    parts = _parts(value, foreign)
    if parts is not None:
        return f"{_class_text(type(value), foreign)}({','.join(parts)})"
    if hasattr(value, "__qualname__"):
        return _own_name(value) or _held(value, foreign)
    return _instance_text(value, foreign)


def _parts(value: object, foreign: list[Hashable]) -> list[str] | None:
    """What one of Python's containers holds, or None for anything else."""
    if isinstance(value, Enum):
        return [repr(value.name)]
    if type(value) in (set, frozenset):
        return sorted(_text(member, foreign) for member in value)  # type: ignore[attr-defined]
    if isinstance(value, tuple | list):
        members = list(value)
    elif isinstance(value, dict):
        members = list(value.items())
    elif isinstance(value, slice):
        members = [value.start, value.stop, value.step]
    elif isinstance(value, partial):
        members = [value.func, value.args, value.keywords]
    elif isinstance(value, MethodType):
        members = [value.__func__, value.__self__]
    else:
        return None
    return [_text(member, foreign) for member in members]


def _structure_text(structure: PyTreeDef, foreign: list[Hashable]) -> str:
    node = structure.node_data()
    if node is None:
        return "*"
    children = ",".join([_structure_text(child, foreign) for child in structure.children()])
    return f"{_class_text(node[0], foreign)}<{_text(node[1], foreign)}>[{children}]"


def _class_text(kind: type, foreign: list[Hashable]) -> str:
    if kind in _BUILT_IN:
        return kind.__name__
    if kind.__module__.partition(".")[0] in LIBRARIES and _exported(kind) is kind:
        return f"{kind.__module__}:{kind.__qualname__}"
    return _own_name(kind) or _held(kind, foreign)


def _exported(definition: object) -> object:
    """What the name of a class or function leads to."""
    found: object = sys.modules.get(getattr(definition, "__module__", ""))
    for name in getattr(definition, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found


def _own_name(definition: object) -> str | None:
    """The name of a class or function, if this package defines it under that name."""
    module = getattr(definition, "__module__", None) or ""
    if module.partition(".")[0] != "jaxsel":
        return None
    code = getattr(definition, "__code__", None)
    if code is not None and not code.co_filename.startswith(str(PACKAGE_FOLDER)):
        return None  # A wrapper that took the name of what it wraps.
    found = _exported(definition)
    name = f"{module}:{getattr(definition, '__qualname__', '')}"
    while found is not None and found is not definition:
        found = getattr(found, "__wrapped__", None)
        name += ".__wrapped__"
    return None if found is None else name


def _held(value: object, foreign: list[Hashable]) -> str:
    if not isinstance(value, Hashable):
        raise TypeError(f"{value!r} cannot be part of a compiled program. Use a frozen dataclass.")
    foreign.append((type(value), value))
    return "?"


def _attributes(value: object) -> dict[str, object]:
    """The state of an object, without what it has merely worked out and kept."""
    state = dict(getattr(value, "__dict__", {}))
    if dataclasses.is_dataclass(value):
        state |= {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {
        name: state[name]
        for name in sorted(state)
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def _instance_text(value: object, foreign: list[Hashable]) -> str:
    before = len(foreign)
    kind = type(value)
    state = _attributes(value)
    hides_state = any(base in _BUILT_IN or vars(base).get("__slots__") for base in kind.__mro__)
    if not dataclasses.is_dataclass(value) and (hides_state or _own_name(kind) is None):
        # Its own equality decides, and its simple settings show if it was changed in place.
        settings = {name: held for name, held in state.items() if type(held) in _PLAIN}
        return f"{_held(value, foreign)}{settings!r}"
    text = f"{_class_text(kind, foreign)}{_text(state, foreign)}"
    frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    if frozen and len(foreign) == before and hasattr(value, "__weakref__"):
        forget = partial(_remembered.pop, id(value))
        _remembered[id(value)] = weakref.ref(value, forget), text
    return text
