"""The values of a grid cell, split into those that change the compiled code and the rest."""

from typing import Any

from jaxsel.exceptions import ConfigError, suggestion
from jaxsel.studies.config.schema import Cell


def look_up(value: float | str, cell: Cell, key: str) -> Any:
    """A number, or the cell's value for a grid variable's name."""
    if not isinstance(value, str):
        return value
    if value not in cell:
        hint = suggestion(value, cell) if cell else "There is no grid."
        raise ConfigError(f"{key} = {value!r} is not a number or a grid variable. {hint}")
    if isinstance(cell[value], str):
        raise ConfigError(f"{key} needs a number, but grid.{value} holds {cell[value]!r}.")
    return cell[value]


def split_cell(cell: Cell, row_count: int | str) -> tuple[tuple, dict[str, float]]:
    """Words and the number of rows are static; other numbers are arguments of compiled code."""
    static = {k: v for k, v in cell.items() if isinstance(v, str) or k == row_count}
    return tuple(static.items()), {k: float(v) for k, v in cell.items() if k not in static}
