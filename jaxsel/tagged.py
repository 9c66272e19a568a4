"""Options that a config or a saved result states as a table with a `kind`."""

import dataclasses
from collections.abc import Mapping
from functools import cache
from types import GenericAlias
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

from jaxsel.exceptions import OptionError, listing, suggestion

if TYPE_CHECKING:
    from pydantic import TypeAdapter

Option = TypeVar("Option")

#: What pydantic's errors ask for, in the words of a config.
_WANTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "string_type": "text",
    "tuple_type": "a list",
}


@cache
def _checker(kind: type, name: str) -> "TypeAdapter":
    from pydantic import ConfigDict, TypeAdapter

    # Inside a list, since a dataclass on its own would take no settings.
    hint: Any = GenericAlias(list, get_type_hints(kind)[name])
    return TypeAdapter(hint, config=ConfigDict(strict=True, arbitrary_types_allowed=True))


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _checked(kind: type, name: str, value: object, place: str) -> object:
    """The value as it was given, so that it is shown and saved as the user wrote it."""
    from pydantic import ValidationError

    for form in (value, _as_tuples(value)):
        try:
            _checker(kind, name).validate_python([form])
        except ValidationError as error:
            faults = error.errors()
        else:
            return form
    # Of the types that a field may have, speak of those that the value came nearest to.
    depth = max(len(fault["loc"]) for fault in faults)
    nearest = [fault for fault in faults if len(fault["loc"]) == depth]
    known = [_WANTED[fault["type"]] for fault in nearest if fault["type"] in _WANTED]
    wanted = " or ".join(dict.fromkeys(known)) or nearest[0]["msg"].removeprefix("Input should be ")
    wrong = nearest[0]["input"]
    if wrong is form:
        raise OptionError(f"{place}.{name} must be {wanted}, not {value!r}.")
    raise OptionError(f"{place}.{name} holds {wrong!r} where it needs {wanted}.")


def from_table(
    table: Mapping[str, object], kinds: Mapping[str, type[Option]], place: str
) -> Option:
    """The dataclass that a table's `kind` names, made from its other keys.

    Each value must have its field's type, with a list standing for a tuple. Ranges are for the
    class to check.

    Args:
        table: such as {"kind": "Normal", "sd": 2}.
        kinds: the classes that it may name.
        place: what messages call the table, such as "prior.nu".
    """
    options = dict(table)
    tag = options.pop("kind", None)
    if tag is None:
        raise OptionError(f"{place}.kind is missing. Choose from {listing(kinds, 20)}.")
    if not isinstance(tag, str) or tag not in kinds:
        raise OptionError(f"{place}.kind is {tag!r}. {suggestion(tag, kinds)}")
    kind: type = kinds[tag]
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    for key in options:
        if key not in fields:
            advice = suggestion(key, fields) if fields else f"The kind {tag!r} takes no options."
            raise OptionError(f"{place} has no key {key!r}. {advice}")
    absent = [
        name
        for name, field in fields.items()
        if name not in options and field.default is field.default_factory is dataclasses.MISSING
    ]
    if absent:
        raise OptionError(f"{place} of kind {tag!r} needs {listing(absent)}.")
    return kind(**{name: _checked(kind, name, value, place) for name, value in options.items()})
