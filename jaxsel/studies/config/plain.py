"""A config that was written in Python, as the plain values that a TOML file would hold."""

import os
from collections.abc import Mapping

import numpy as np

from jaxsel.data.response_kinds import Response
from jaxsel.exceptions import ConfigError
from jaxsel.latent.system import JointLaw
from jaxsel.models.system.errors import DirichletProcess, Mixture
from jaxsel.priors import Part, Prior

_DEEPEST = 20


def plain_table(table: Mapping, path: tuple[str, ...] = ()) -> dict:
    """A copy made of dicts, lists, text and numbers, which a folder can record."""
    plain = {}
    for key, value in table.items():
        place = (*path, str(key))
        name = plain_value(key, place)
        if not isinstance(name, str | int | float):
            raise ConfigError(f"{'.'.join(place)}: a key of a config must be a word or a number.")
        plain[name] = plain_value(value, place)
    return plain


def plain_value(value: object, path: tuple[str, ...]) -> object:
    """The value at a path of keys."""
    if len(path) > _DEEPEST:
        raise ConfigError(f"{path[0]} is nested more than {_DEEPEST} deep, or contains itself.")
    if isinstance(value, Prior | Part | Mixture | DirichletProcess | Response | JointLaw):
        return plain_table(value.to_dict(), path)
    if isinstance(value, Mapping):
        return plain_table(value, path)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.floating):
        return float(value)
    if hasattr(value, "tolist"):
        return plain_value(value.tolist(), path)
    if isinstance(value, range) and len(value) > 1_000_000:
        raise ConfigError(f"{'.'.join(path)} has {len(value):,} values, too many for a config.")
    if isinstance(value, list | tuple | range):
        return [plain_value(item, (*path, str(place))) for place, item in enumerate(value)]
    if value is None or isinstance(value, str | int | float):
        return value
    remedies: dict[tuple[str, ...], str] = {
        ("data",): "Save the table to a file, and give its path.",
        ("simulator",): "Pass a function as js.run(config, out, simulator=function).",
    }
    remedy = remedies.get(path, "Use text, numbers, lists and dicts: give a model by its name.")
    raise ConfigError(
        f"{'.'.join(path)} is of type {type(value).__name__}, which a config cannot hold. {remedy}"
    )
