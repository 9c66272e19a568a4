"""Reasons to be careful with a result."""

from typing import NamedTuple

from jaxsel.exceptions import JaxselWarning


class Caution(NamedTuple):
    """A reason for caution: a flag for `status`, and the warning that explains it."""

    flag: str
    category: type[JaxselWarning]
    message: str


#: Its name in the first release.
Doubt = Caution
