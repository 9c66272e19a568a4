"""Formulas evaluated on the device, for simulated columns."""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Term, parse_formula
from jaxsel.exceptions import FormulaError, suggestion

INTERCEPT = "Intercept"


def term_name(term: Term) -> str:
    """The label that the term has when a model is fitted to a table."""
    return ":".join(factor.text for factor in term) or INTERCEPT


def one_term(text: str) -> Term:
    formula = parse_formula(f"~ 0 + {'1' if text == INTERCEPT else text}")
    formula.refuse_offsets()
    found = formula.terms
    if len(found) != 1:
        raise FormulaError(f"{text!r} must be one term. Wrap arithmetic in I(...).")
    return found[0]


def check_expressions(expressions: Iterable[Expression], columns: Iterable[str]) -> None:
    """Refuse what cannot be computed row by row from the simulated columns."""
    for expression in expressions:
        if not expression.rowwise:
            raise FormulaError(
                f"{expression.text!r} cannot be used in a study, whose terms are numeric columns, "
                "their products, and row-wise functions of them such as I(x**2)."
            )
        unknown = sorted(set(expression.variables) - set(columns))
        if unknown:
            raise FormulaError(
                f"No column {unknown[0]!r} is simulated. {suggestion(unknown[0], columns)}"
            )


def evaluate(expression: Expression, columns: Mapping[str, Array]) -> Array:
    return jnp.asarray(expression.evaluate(columns, jnp), float)


def design_matrix(terms: Iterable[Term], columns: Mapping[str, Array], rows: int) -> Array:
    """A row per term."""
    values = [[evaluate(factor, columns) for factor in term] for term in terms]
    return jnp.stack([reduce(operator.mul, factors, jnp.ones(rows)) for factors in values])
