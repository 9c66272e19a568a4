"""Text as LaTeX that prints it."""

import re
import unicodedata

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_FORMULAS = {
    "MULTIPLICATION SIGN": r"\times",
    "MINUS SIGN": "-",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "INCREMENT": r"\Delta",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
    "GREEK PHI SYMBOL": r"\phi",
    "GREEK THETA SYMBOL": r"\vartheta",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
    "GREEK SMALL LETTER OMICRON": "o",
}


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
    "`": r"\textasciigrave{}",
    '"': "''",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{unicodedata.lookup(name): f"${formula}$" for name, formula in _FORMULAS.items()},
    **{_greek(name): f"$\\{name}$" for name in f"{_SMALL_GREEK} {_CAPITAL_GREEK}".split()},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_NUMBER = r"(-?)(\d+(?:\.\d+)?)(?:e([+-]\d+))?"


def escaped(text: str) -> str:
    # LaTeX has no combining accents, which are how some systems store accented letters.
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    text = "".join(_SIGNS.get(sign, sign) for sign in text)
    text = re.sub(r"(?:^|(?<=[ (=])|(?<=\{\[\}))'+", lambda marks: "`" * len(marks[0]), text)
    return re.sub("-(?=-)", "-{}", text)  # Two hyphens would make a dash.


def _number(found: re.Match[str], minus: str = "$-$") -> str:
    power = "" if found[3] is None else rf"${{}}\times10^{{{int(found[3])}}}$"
    return (minus if found[1] else "") + found[2] + power


def numeric(cell: str) -> str:
    """Numbers with a true minus and powers of ten. Words are escaped.

    An estimate's minus and stars take no width, so that it is centred over its standard error.
    """
    if found := re.fullmatch(_NUMBER + r"(\**)", cell):
        stars = rf"\rlap{{$^{{{found[4]}}}$}}" if found[4] else ""
        return _number(found, r"\llap{$-$}") + stars
    if re.fullmatch(rf"\({_NUMBER}\)|\[{_NUMBER}, {_NUMBER}\]", cell):
        return re.sub(_NUMBER, _number, cell)
    return escaped(cell)
