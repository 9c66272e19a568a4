"""Finding, reading and validating config files."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jaxsel.data.reading.decoding import decode
from jaxsel.exceptions import ConfigError, DataError, JaxselError, suggestion
from jaxsel.studies.config.plain import plain_table
from jaxsel.studies.config.schema import FitConfig, StudyConfig


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    package = Path(__file__).resolve().parents[2]
    # A wheel holds them inside the package; a checkout, beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(source: str | Path) -> Path:
    """A file, or else the shipped config of that name."""
    shipped = shipped_configs()
    if Path(source).is_file():
        return Path(source)
    if str(source) in shipped:
        return shipped[str(source)]
    raise ConfigError(
        f"{str(source)!r} is neither a file nor a shipped config. {suggestion(source, shipped)}"
    )


def _toml_advice(text: str, problem: str) -> str:
    """The line at fault, and the likely cause where it is hard to see."""
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1].strip(" \t") if place else ""
    advice = f" The line is {line[:80]!r}." if line else ""
    if any(word in problem for word in ("escape", "Unescaped", "hex value")):
        return f"{advice} Write a Windows path with forward slashes, or in 'single quotes'."
    if re.search("[\u00a0\u2018\u2019\u201c\u201d\u2013\u2212]", line):
        return (
            f"{advice} It has a no-break space, a curly quotation mark or a long dash, as text "
            "copied from a page often does. Type it again."
        )
    return advice


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode(path.read_bytes(), path.name, remedy="save it as UTF-8.")
    except (OSError, DataError) as error:
        raise ConfigError(f"Cannot read {str(path)!r} as TOML: {str(error).rstrip('.')}.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = _toml_advice(text, str(error))
        raise ConfigError(f"Cannot read {str(path)!r} as TOML: {error}.{advice}") from None


def read_config(config: str | Path | Mapping[str, object]) -> tuple[dict[str, Any], Path]:
    """A config's content, and the folder that its paths are relative to."""
    if isinstance(config, Mapping):
        return plain_table(config), Path()
    path = find_config(config)
    return read_toml(path), path.parent


def _explain(problem: ErrorDetails) -> str:
    place = ".".join(str(part) for part in problem["loc"] if "[" not in str(part)) or "The config"
    if problem["type"] == "missing":
        return f"{place} is required."
    if problem["type"] == "value_error":
        return f"{place}: {problem['ctx']['error']}".replace(": has ", " has ").replace(
            ": needs", " needs"
        )
    return f"{place}: {problem['msg'].lower()}, not {problem['input']!r}."


def parse_config(table: Mapping[str, object]) -> StudyConfig | FitConfig:
    """A study, or a fit if the table has `data` or `models`."""
    kind: Any = (
        FitConfig
        if {"data", "models"} & table.keys() and "estimators" not in table
        else StudyConfig
    )
    try:
        return kind.model_validate(dict(table))
    except ValidationError as error:
        problems = dict.fromkeys(_explain(problem) for problem in error.errors())
        raise ConfigError("\n".join(problems)) from None


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    """Report any of this package's errors as a fault of one key of the config."""
    try:
        yield
    except JaxselError as error:
        raise ConfigError(f"{key}: {error}") from None
