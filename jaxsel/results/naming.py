"""Parameters' labels taken apart, so that tables and plots can choose, group and rename them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from jaxsel.data.expressions import BASES, QUOTED
from jaxsel.exceptions import OptionError, suggestion
from jaxsel.results.coefficients import Coefficient, coefficients_of

Choice: TypeAlias = str | re.Pattern[str]
Choices: TypeAlias = Choice | Iterable[Choice]

_LEVEL = re.compile(r"\[(?:[TSHD]\.)?(.*?)\](?::|$)", re.DOTALL)
_CODED_COLUMN = re.compile(r"C\(\s*(?:`([^`]*)`|(\w+))\s*(?:,.*)?\)")
#: The label of a marginal effect, such as region=north.
_CHANGE = re.compile(r"([^=<>!\[]+)=(?!=)(.*)")
#: The column of a panel's period dummy, such as year=1982.
_PERIOD = re.compile(r"([^=<>!\[(]+)=(?!=)(.*)")
_CROSS = " \N{MULTIPLICATION SIGN} "


class Factor(NamedTuple):
    """One factor of a regressor, and its level if it has levels."""

    text: str
    level: str | None = None

    @property
    def plain(self) -> str:
        """C(year) as year."""
        coded = _CODED_COLUMN.fullmatch(self.text)
        return (coded[1] or coded[2]) if coded else self.text


def _factors(column: str) -> tuple[Factor, ...]:
    """Those of a name such as C(year)[T.2001]:educ. A level may hold any signs."""
    if period := _PERIOD.fullmatch(column):
        return (Factor(period[1], period[2]),)
    factors, start, place, depth = [], 0, 0, 0
    while place < len(column):
        sign = column[place]
        if depth and (quoted := QUOTED.match(column, place)):
            place = quoted.end()
        elif not depth and (level := _LEVEL.match(column, place)):
            factors.append(Factor(column[start:place], level[1]))
            start = place = level.end()
        elif not depth and sign == ":":
            factors.append(Factor(column[start:place]))
            start = place = place + 1
        else:
            depth += (sign == "(") - (sign == ")")
            place += 1
    if start < len(column):
        factors.append(Factor(column[start:]))
    return tuple(factors)


@dataclass(frozen=True)
class Name:
    """A label, such as outcome[C(year)[T.2001]], in parts. Only coefficients have an equation."""

    label: str
    coefficient: Coefficient | None
    factors: tuple[Factor, ...]

    @property
    def equation(self) -> str:
        return self.coefficient.equation if self.coefficient else ""

    @property
    def column(self) -> str:
        return self.coefficient.column if self.coefficient else self.label

    @property
    def term(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def plain_term(self) -> str:
        return ":".join(factor.plain for factor in self.factors)

    @property
    def levels(self) -> list[str]:
        return [factor.level for factor in self.factors if factor.level is not None]

    @property
    def is_dummy(self) -> bool:
        return all(f.level is not None and f.text.split("(")[0] not in BASES for f in self.factors)

    def _within(self, *texts: str) -> list[str]:
        """As labels of its equation, and then of the same equation for every alternative."""
        if (own := self.coefficient) is None:
            return []
        return [x.label(text) for x in (own, own._replace(alternative=None)) for text in texts]

    @property
    def term_keys(self) -> list[str]:
        """What its whole term answers to, the most specific first."""
        return [*self._within(self.term, self.plain_term), self.term, self.plain_term]

    @property
    def column_keys(self) -> list[str]:
        return [self.label, *self._within(self.column), self.column]

    @property
    def keys(self) -> list[str]:
        equations = [self.equation, self.coefficient.stem] if self.coefficient else []
        return [key for key in (*self.column_keys, *self.term_keys, *equations) if key]


def _name(label: str, coefficient: Coefficient | None) -> Name:
    if coefficient is not None:
        return Name(label, coefficient, _factors(coefficient.column))
    change = _CHANGE.fullmatch(label)
    return Name(label, None, (Factor(change[1], change[2]) if change else Factor(label),))


def names_of(kinds: Iterable[Mapping[str, str]]) -> list[Name]:
    """The parameters of several results, each once, by equation and then by term."""
    terms: dict[tuple[str, str], list[Name]] = {}
    parts: dict[str, Coefficient | None] = {}
    for own in kinds:
        parts |= dict.fromkeys(own) | coefficients_of(own)
    for name in map(_name, parts, parts.values()):
        terms.setdefault((name.equation, name.term), []).append(name)
    names = [name for own in terms.values() for name in own]
    equations = [*dict.fromkeys(name.equation for name in names if name.equation), ""]
    return sorted(names, key=lambda name: equations.index(name.equation))


def _tight(text: str) -> str:
    """Without spaces beside signs, since I(x**2) is labelled I(x ** 2)."""
    return re.sub(r"\s*([^\w\s])\s*", r"\1", text)


def _unknown(argument: str, text: str, known: Iterable[str]) -> OptionError:
    hint = suggestion(text, list(dict.fromkeys(known)))
    return OptionError(f"There is no parameter {text!r}, which {argument}= names. {hint}")


def _matching(names: Sequence[Name], choice: Choice, argument: str) -> list[Name]:
    if isinstance(choice, re.Pattern):
        found = [name for name in names if choice.search(name.label)]
    elif isinstance(choice, str):
        # The stars of I(x**2) are no pattern.
        found = [name for name in names if _tight(choice) in map(_tight, name.keys)]
        pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", choice))))
        found = found or [name for name in names if any(map(pattern.fullmatch, name.keys))]
    else:
        raise OptionError(f"{argument}= must list labels, terms or patterns, not {choice!r}.")
    if not found:
        text = choice if isinstance(choice, str) else choice.pattern
        raise _unknown(argument, text, (key for name in names for key in name.keys))
    return found


def _all_matching(names: Sequence[Name], choices: Choices, argument: str) -> list[Name]:
    listed = [choices] if isinstance(choices, str) or not isinstance(choices, Iterable) else choices
    return list(dict.fromkeys(x for choice in listed for x in _matching(names, choice, argument)))


def chosen(
    names: Sequence[Name], keep: Choices | None, drop: Choices | None, argument: str = "keep"
) -> list[Name]:
    """Those to show, in the order of `keep`, which its caller knows as `argument`."""
    kept = names if keep is None else _all_matching(names, keep, argument)
    dropped = set() if drop is None else set(_all_matching(names, drop, "drop"))
    shown = [name for name in kept if name not in dropped]
    if not shown:
        raise OptionError(f"{argument}= and drop= leave no parameter to show.")
    return shown


class Wording:
    """The words for parameters, terms and equations, after a user's `rename`."""

    def __init__(self, names: Sequence[Name], rename: Mapping[str, str] | None) -> None:
        rename = {} if rename is None else rename
        if not isinstance(rename, Mapping) or not all(
            isinstance(text, str) for pair in rename.items() for text in pair
        ):
            raise OptionError(
                "rename= must be a dict of old and new names, such as {'educ': 'Years of school'}."
            )
        known = [key for name in names for key in name.keys]
        known += [text for name in names for f in name.factors for text in (f.text, f.plain)]
        self.words = {_tight(key): words for key, words in rename.items()}
        unknown = [key for key in rename if _tight(key) not in map(_tight, known)]
        if unknown:
            raise _unknown("rename", unknown[0], known)

    def _stated(self, *keys: str) -> str | None:
        return next((self.words[key] for key in map(_tight, keys) if key in self.words), None)

    def _factor(self, factor: Factor) -> str:
        return self._stated(factor.text, factor.plain) or factor.plain

    def equation(self, name: Name) -> str:
        if (own := name.coefficient) is None:
            return ""
        renamed = own._replace(stem=self._stated(own.stem) or own.stem)
        return self._stated(own.equation) or renamed.equation

    def within(self, name: Name, words: str) -> str:
        """Some words in the form of a label of that parameter's equation."""
        if (own := name.coefficient) is None:
            return words
        stated = self._stated(own.equation)
        return f"{stated}[{words}]" if stated else own.label(words, self._stated(own.stem))

    def term(self, name: Name) -> str:
        return self._stated(*name.term_keys) or _CROSS.join(map(self._factor, name.factors))

    def level(self, name: Name) -> str:
        return self._stated(*name.column_keys) or _CROSS.join(name.levels)

    def column(self, name: Name) -> str:
        """Without its equation, as in 'year: 2001'."""
        if stated := self._stated(*name.column_keys):
            return stated
        if name.levels and (term := self._stated(*name.term_keys)):
            return f"{term}: {self.level(name)}"
        return _CROSS.join(
            self._factor(f) if f.level is None else f"{self._factor(f)}: {f.level}"
            for f in name.factors
        )

    def whole_term(self, name: Name) -> str:
        """For a row that stands for all of a term's coefficients."""
        term = self.term(name)
        said = term.endswith(("dummies", "effects", " FE"))
        return f"{term} dummies" if name.is_dummy and not said else term
