"""Generated formulas give a design or an error of ours, and never run code."""

import warnings

import numpy as np
import pytest

import jaxsel as js
from jaxsel.data.encoding import encode
from jaxsel.data.expressions import BASES, CONTRASTS, ROWWISE, STATEFUL
from jaxsel.data.formulas import parse_formula
from jaxsel.data.frames import select_columns
from jaxsel.data.responses import evaluate

from storages import table

ALLOWED = {*ROWWISE, *STATEFUL, *CONTRASTS, *map(str.lower, CONTRASTS), "I", "C"}
COLUMNS = ["x", "w", "exper", "kids", "union", "sector", "band", "`a b`", "`x`"]
ODD = [
    *("0", "1", "2", "9", "50", "0.5", "1e308", "1e999", "9" * 30, "1j", "True", "None", "..."),
    *("'farm'", "'a\"b'", '"it\'s"', "'\\\\'", "b'x'", "f'{probe()}'", "[1, 2]", "()", "{1: 2}"),
    *("probe", "probe()", "x.probe()", "np.probe(x)", "x.__class__", "(lambda: probe())()", "``"),
    *("[probe() for a in x]", "(a := 1)", "x[0]", "*x", "'\"]+probe()+[\"'", "`probe`(x)", "np"),
    *("Treatment(2)", "Sum", "contr.poly", "contr.SUM", "Treatment(probe())", "unknown", "µ"),
]
FUNCTIONS = [*ROWWISE, *STATEFUL, *BASES, *["I", "C"] * 8, "s", "np.log", "Q", "lag", "eval"]
SETTINGS = ["df=4", "df=50", "2", "degree=0", "levels=[0, 1]", "knots=[0]", "bins=5", "**x", "_a=1"]
SIGNS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "<", ">=", "==", "!=", "@", " and ", "<<"]
JOINS = ["+", "+", "+", "-", ":", "*", "/", "**", "^", " %in% ", "|"]
STRAYS = [*"()[]{}`'\"~\\,.:*%#=\n\0 ", "**9", "\ud800"]


def expression(rng, depth):
    choice = rng.random()
    if depth == 0 or choice < 0.2:
        return pick(rng, COLUMNS if rng.random() < 0.8 else ODD)
    if choice < 0.5:
        return f"({expression(rng, depth - 1)}{pick(rng, SIGNS)}{expression(rng, depth - 1)})"
    if choice < 0.55:
        return pick(rng, "-~+") + expression(rng, depth - 1)
    return call(rng, depth)


def pick(rng, items):
    return items[rng.integers(len(items))]


def call(rng, depth):
    arguments = [expression(rng, depth - 1)]
    while rng.random() < 0.25:
        arguments.append(pick(rng, SETTINGS) if rng.random() < 0.6 else expression(rng, 0))
    return f"{pick(rng, FUNCTIONS)}({', '.join(arguments)})"


def terms(rng, depth):
    if depth == 0 or rng.random() < 0.4:
        return call(rng, rng.integers(1, 4)) if rng.random() < 0.6 else expression(rng, 0)
    join = pick(rng, JOINS)
    right = str(rng.integers(14)) if join in ("**", "^") else terms(rng, depth - 1)
    return f"({terms(rng, depth - 1)}{join}{right})"


def generated_formula(rng):
    text = f"{expression(rng, 2) if rng.random() < 0.2 else 'y'} ~ {terms(rng, 3)}"
    while rng.random() < 0.2:
        place = rng.integers(len(text))
        text = text[:place] + pick(rng, STRAYS) + text[place + rng.integers(2) :]
    return text


def outcome(text, frame):
    try:
        formula = parse_formula(text)
        read = [*formula.factors, *filter(None, [formula.response])]
        assert {name for own in read for name in own.calls} <= ALLOWED, text
        used = select_columns(frame, [*formula.variables, *(v for x in read for v in x.variables)])
        if formula.response:
            evaluate(formula.response, used, used)
        encoding, matrix = encode(formula, used)
    except js.JaxselError:
        return "refused"
    assert matrix.shape == (len(frame), len(encoding.columns)), text
    largest = np.abs(matrix).max(initial=1)
    found = encoding.matrix(used[3:5])
    np.testing.assert_allclose(found, matrix[3:5], atol=1e-9 * largest, err_msg=text)
    return "built"


@pytest.fixture
def evaluated(monkeypatch):
    """The texts that formulaic evaluates as Python while a test runs."""
    texts = []
    monkeypatch.setattr(
        "formulaic.materializers.base.stateful_eval", lambda text, *_, **__: texts.append(text)
    )
    return texts


def fuzz_table():
    frame = table(rows=40)
    return frame.assign(band=frame.region.astype("category"), **{"a b": frame.time})


def test_generated_formulas_are_built_or_refused(evaluated):
    rng, frame = np.random.default_rng(0), fuzz_table()
    with warnings.catch_warnings(action="ignore"):
        outcomes = [outcome(generated_formula(rng), frame) for _ in range(600)]
    assert outcomes.count("built") > 60 and outcomes.count("refused") > 60
    assert not evaluated
