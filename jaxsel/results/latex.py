"""Text as LaTeX that prints it."""

import re
import unicodedata

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _greek(command: str) -> str:
    size = "SMALL" if command.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {size} LETTER {command.upper().replace('LAMBDA', 'LAMDA')}")


_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{_greek(name): f"$\\{name}$" for name in f"{_SMALL_GREEK} {_CAPITAL_GREEK}".split()},
}


def escaped(text: str) -> str:
    return "".join(_SIGNS.get(sign, sign) for sign in " ".join(text.split()))


def numeric(cell: str) -> str:
    """A number with a true minus and raised stars, which take no width. Words are escaped."""
    found = re.fullmatch(r"(-?)(\d[\d.e+-]*)(\**)", cell)
    if found is None:
        return escaped(cell)
    minus = r"\llap{$-$}" if found[1] else ""
    stars = rf"\rlap{{$^{{{found[3]}}}$}}" if found[3] else ""
    return minus + found[2] + stars
