"""The errors and warnings that jaxsel raises."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path


class JaxselError(Exception):
    """Bad input. The message names the cause and the remedy."""


class DataError(JaxselError, ValueError):
    """The data do not fit the model, or a file cannot be read."""


class FormulaError(JaxselError, ValueError):
    """A formula is malformed, or uses something that formulas may not."""


class OptionError(JaxselError, ValueError):
    """An argument is invalid, or a combination of them is not supported."""


class ConfigError(JaxselError, ValueError):
    """A config file or an output folder cannot be used."""


class EstimationError(JaxselError, RuntimeError):
    """No estimate exists, or none was found."""


class JaxselWarning(UserWarning):
    """A doubtful result. The same words appear in the result's summary."""


class DataWarning(JaxselWarning):
    """Rows were dropped, or the data or a formula may not be what was meant."""


class IdentificationWarning(JaxselWarning):
    """The data say little or nothing about some parameter."""


class BoundaryWarning(JaxselWarning):
    """An estimate lies on, or beyond, the edge of its range."""


class MultipleModesWarning(JaxselWarning):
    """The likelihood has several maxima."""


class ConvergenceWarning(JaxselWarning):
    """An optimiser did not converge, or chains did not mix."""


def warn(warning: JaxselWarning) -> None:
    """Issue a warning at the first caller outside this package."""
    import inspect

    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, quoted if they are text, and cut short if many."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence naming the choice nearest to a wrong name, or else all of them."""
    options = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), options, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {options[nearest[0]]!r}?"
    return f"Choose from {listing(options.values(), 20)}."


def check_choice(argument: str, value: object, choices: Iterable[str], context: str = "") -> None:
    """Raise an `OptionError` that lists the choices, unless `value` is one of them."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise OptionError(
            f"{argument}={value!r} is not supported{context}. Use one of {listing(choices, 20)}."
        )


def check_count(name: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    """`value` as a whole number within the limits, or else an `OptionError`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise OptionError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
