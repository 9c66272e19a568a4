"""Properties: nothing depends on how a column is stored, nor on saving and loading."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.data.columns import settle, shortest_decimals
from jaxsel.data.encoding import encode
from jaxsel.data.expressions import parse_expression
from jaxsel.data.formulas import parse_formula
from jaxsel.data.frames import as_frame, select_columns
from jaxsel.results.packing import Packer, unpack

from storages import IN_MEMORY, STORAGES, table

RIGHT = "x + exper + I(exper**2) + C(region) + sector + I((kids > 0) + union) + I(w > 0.1)"
MODELS = {
    "heckman": lambda d: js.Heckman(f"y ~ {RIGHT}", "works ~ w + exper:kids + union", d),
    "tobit": lambda d: js.Tobit(f"top ~ {RIGHT}", d, lower=None, upper=2.1),
    "ordered": lambda d: js.OrderedProbit("grade ~ scale(exper) + bs(x, df=4)", d),
    "count": lambda d: js.System({"visits": js.count("visits ~ x + s(exper**2)")}, d),
    "linear": lambda d: js.Linear(
        f"I(exper * exper * y) ~ {RIGHT}", d, weights="count", weight_type="frequency"
    ),
    "hierarchical": lambda d: js.Hierarchical("y ~ x + sector", d, group="group", random="~ w"),
    "changepoint": lambda d: js.Changepoint("y ~ x", d, time="exper"),
    "duration": lambda d: js.Duration("time ~ x + sector", d, event="works", breaks=[0.7, 2.1]),
    "choice": lambda d: js.MultinomialProbit("sector ~ x + I(kids - exper)", d),
}


def engine_arrays(model):
    return jax.tree.leaves(model.design.arrays if hasattr(model, "design") else model.setup.data)


def assert_same_arrays(model, expected):
    for found, wanted in zip(engine_arrays(model), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-11)


@pytest.fixture(scope="module")
def plain_arrays():
    return {name: engine_arrays(make(table())) for name, make in MODELS.items()}


@pytest.mark.parametrize("storage", STORAGES)
def test_the_engine_gets_the_same_arrays_from_every_storage(storage, plain_arrays, tmp_path):
    stored = STORAGES[storage](table(), tmp_path)
    for name, make in MODELS.items():
        model = make(stored)
        assert_same_arrays(model, plain_arrays[name])
    # What a saved result keeps of the table gives the same model again.
    model, packer = MODELS["heckman"](stored), Packer()
    again = MODELS["heckman"](unpack(packer.pack(model.stored_data()), packer.arrays))
    assert_same_arrays(again, plain_arrays["heckman"])
    assert again.design.labels == model.design.labels


@pytest.fixture(scope="module")
def plain_fit():
    return MODELS["tobit"](table()).fit()


@pytest.mark.parametrize("storage", STORAGES)
def test_new_rows_are_encoded_alike_from_every_storage(storage, plain_fit, tmp_path):
    encoding = plain_fit.model.design.equations["outcome"].encoding
    new = as_frame(STORAGES[storage](table().iloc[:3], tmp_path))
    np.testing.assert_array_equal(encoding.matrix(new), encoding.matrix(table())[:3])


@pytest.fixture(scope="module")
def plain_margins(plain_fit):
    return plain_fit.margins(variables=["exper", "sector"]).params


@pytest.mark.parametrize("storage", ["nullable", "polars", "stata"])
def test_fits_predictions_and_margins_agree_and_survive_saving(
    storage, plain_fit, plain_margins, tmp_path
):
    stored = STORAGES[storage](table(), tmp_path)
    fit = MODELS["tobit"](stored).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.params, plain_fit.params, rtol=1e-9)
    np.testing.assert_allclose(loaded.predict(stored), plain_fit.predict(), rtol=1e-9)
    margins = loaded.margins(variables=["exper", "sector"]).params
    np.testing.assert_allclose(margins, plain_margins, rtol=1e-7)


@pytest.mark.parametrize("storage", ["bytes", "arrow", "nullable", "polars", "stata"])
def test_missing_values_drop_the_same_rows_in_every_storage(storage, tmp_path):
    stored, gaps = (
        STORAGES[storage](table(), tmp_path),
        {"exper": 3, "union": 5, "x": 8, "sector": 9},
    )
    if storage == "polars":
        for name, row in gaps.items():
            stored[row, name] = None
    else:
        stored = stored.assign(**{n: stored[n].mask(stored.index == r) for n, r in gaps.items()})
    with pytest.warns(js.DataWarning, match="4 rows"):
        model = MODELS["tobit"](stored)
    assert_same_arrays(model, engine_arrays(MODELS["tobit"](table().drop(gaps.values()))))


def test_float32_is_read_as_the_decimal_that_it_prints_as():
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 2**32, 20_000).astype(np.uint32).view(np.float32)
    ordinary = rng.normal(size=20_000) * 10.0 ** rng.integers(-14, 9, 20_000)
    edges = [*10.0 ** np.arange(-20, 20), *2.0 ** np.arange(-50, 30), 2.1, -0.0, np.inf, np.nan]
    narrow = np.concatenate([any_bits, np.float32(ordinary), np.float32(edges)])
    np.testing.assert_array_equal(shortest_decimals(narrow), narrow.astype(str).astype(float))


@pytest.mark.parametrize("storage", IN_MEMORY)
def test_settling_twice_changes_nothing(storage):
    frame = as_frame(IN_MEMORY[storage](table(), None))
    for _, series in select_columns(frame, frame.columns).items():
        pd.testing.assert_series_equal(settle(series), series, check_exact=True)


NAMES = ["exper", "kids", "union", "works", "x", "w"]
PATTERNS = [
    *("({} + {})", "({} - {})", "({} * {})", "({} * {} * exper)", "({} / (1 + abs({})))"),
    *("({} // 3)", "({} % 7)", "({} ** 2)", "({} ** 9)", "((1 + abs({})) ** -1)", "(-{})"),
    *("({} > {})", "({} <= 0.1)", "({} == {})", "(({} > 0) & union)", "(({} < 1) | ({} != 2))"),
    *("(~({} > 0))", "(~works)", "square({})", "sqrt(abs({}))", "log1p(abs({}))", "tanh({})"),
    *("exp(minimum({}, 3))", "maximum({}, {})", "clip({}, -1, 200)", "where({}, {}, {})"),
    *("floor({})", "sign({})"),
]


def generated_expression(rng, depth):
    if depth == 0:
        return str(rng.choice([*NAMES, *NAMES, "2", "100", "0.1"]))
    parts = [generated_expression(rng, rng.integers(depth)) for _ in range(3)]
    return str(rng.choice(PATTERNS)).format(*parts)


class InFloats(ast.NodeTransformer):
    """Rewrites an expression so that Python's own evaluation of it is all in float64."""

    def visit(self, node):
        node = self.generic_visit(node)
        match node:
            case ast.UnaryOp(op=ast.Invert()):
                code = f"1.0 - {ast.unparse(node.operand)}"
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                function = "minimum" if isinstance(node.op, ast.BitAnd) else "maximum"
                code = f"{function}({ast.unparse(node.left)}, {ast.unparse(node.right)})"
            case ast.Compare() | ast.Constant():
                code = ast.unparse(node)
            case _:
                return node
        return ast.parse(f"float64({code})", mode="eval").body


def in_float64(text, frame):
    names = vars(np) | {name: frame[name].to_numpy(float) for name in NAMES}
    return eval(ast.unparse(InFloats().visit(ast.parse(text))), names)


def generated_expressions(seed, count):
    rng = np.random.default_rng(seed)
    texts = (generated_expression(rng, 4) for _ in range(count))
    return [text for text in dict.fromkeys(texts) if parse_expression(text).variables]


@pytest.mark.parametrize(("seed", "storage"), list(enumerate(IN_MEMORY)))
def test_a_formulas_columns_are_the_same_arithmetic_in_float64(seed, storage):
    plain, texts = table(seed, 40), generated_expressions(seed, 60)
    frame = select_columns(as_frame(IN_MEMORY[storage](plain, None)), NAMES)
    formula = parse_formula("~ 0 + " + " + ".join(f"I({text})" for text in texts))
    encoding, matrix = encode(formula, frame)
    for text, found in zip(texts, matrix.T, strict=True):
        np.testing.assert_allclose(found, in_float64(text, plain), rtol=1e-13, err_msg=text)
    np.testing.assert_allclose(encoding.matrix(frame.iloc[7:8]), matrix[7:8], rtol=1e-13)


def test_expressions_on_traced_arrays_are_that_arithmetic_too(x64):
    # XLA may round differently in the last place, which a step or a remainder would magnify.
    plain = table(rows=40).assign(x=lambda d: (4 * d.x).round() / 4, w=lambda d: d.w.round())
    inexact = ("/ (", "**", "sqrt", "log", "tanh", "exp(", "0.1")
    texts = [x for x in generated_expressions(0, 200) if not any(part in x for part in inexact)]
    types = {"exper": "int8", "kids": "uint8", "union": bool, "works": float}
    columns = {name: jnp.asarray(plain[name].to_numpy(types.get(name))) for name in NAMES}
    found = jax.jit(lambda own: [parse_expression(x).evaluate(own, jnp) for x in texts])(columns)
    assert len(texts) > 40
    for text, values in zip(texts, found, strict=True):
        np.testing.assert_array_equal(np.asarray(values, float), in_float64(text, plain), text)
