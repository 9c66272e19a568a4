"""Whether two configs give the same stored numbers, so that they may share a folder."""

import json
from collections.abc import Mapping
from fnmatch import fnmatchcase

#: Keys that may change between runs into one folder, because no stored number depends on them.
_FREE_KEYS = ("title", "description", "replications", "test_level", "truth")
#: Tables whose order matters: it deals out random numbers, or places the stored estimates.
_ORDERED = (
    ("simulator", "covariates"),
    ("simulator", "equations"),
    ("simulator", "equations", "*", "random"),
    ("columns",),
)
#: A model's arguments keep their order too, as its equations must, except for these.
_UNORDERED_ARGUMENTS = ("prior", "errors")


def _is_ordered(path: tuple[str, ...]) -> bool:
    if len(path) == 3 and path[0] in ("estimators", "models"):
        return path[2] not in _UNORDERED_ARGUMENTS
    return any(len(own) == len(path) and all(map(fnmatchcase, path, own)) for own in _ORDERED)


def _canonical(value: object, path: tuple[str, ...]) -> object:
    if isinstance(value, list):
        return [_canonical(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    keys = list(value) if _is_ordered(path) else sorted(value)
    if path == ("grid",):
        # The order of the variables that vary numbers the cells.
        varying = [k for k, v in value.items() if isinstance(v, list) and len(v) > 1]
        keys = [*varying, *(key for key in keys if key not in varying)]
    return {key: _canonical(value[key], (*path, key)) for key in keys}


def _essentials(config: Mapping[str, object]) -> str:
    kept = {key: value for key, value in config.items() if key not in _FREE_KEYS}
    return json.dumps(_canonical(json.loads(json.dumps(kept), parse_int=float), ()))


def same_config(first: Mapping[str, object], second: Mapping[str, object]) -> bool:
    return _essentials(first) == _essentials(second)
