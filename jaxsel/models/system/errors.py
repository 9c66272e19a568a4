"""The `errors=` and `nu=` arguments."""

from numbers import Real
from typing import Any

from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.parameters import TAIL_LIMIT


def as_errors(errors: Any, nu: Any) -> Any:
    check_choice("errors", errors, ("normal", "t"))
    if nu is not None and errors != "t":
        raise OptionError("nu= fixes the degrees of freedom of t errors, so it needs errors='t'.")
    if nu is not None and not (isinstance(nu, Real) and 1 / TAIL_LIMIT <= float(nu) < 1e300):
        raise OptionError(f"nu must be a finite number of at least {1 / TAIL_LIMIT}, not {nu!r}.")
    return errors


def describe_errors(errors: Any, nu: float | None) -> str:
    if errors == "t":
        return "Student t" if nu is None else f"Student t, nu fixed at {nu:g}"
    return str(errors)
