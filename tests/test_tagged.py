"""Tables with a `kind` become objects, or errors that name the key and the remedy."""

import re
import subprocess
import sys
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pytest

import jaxsel as js
from jaxsel.priors import as_prior
from jaxsel.tagged import from_table


@dataclass(frozen=True)
class Law:
    count: int
    knots: tuple[float, ...] = field(default_factory=tuple)
    tail: Literal["thin", "fat"] = "thin"
    df: float | None = None


def test_values_are_kept_as_written_and_lists_become_tuples():
    made = from_table({"kind": "law", "count": 2, "knots": [1, 2.5], "df": 4}, {"law": Law}, "e")
    assert repr(made) == repr(Law(2, (1, 2.5), "thin", 4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": None}, "errors.kind is missing. Choose from 'law'."),
        ({"kind": "lwa"}, "errors.kind is 'lwa'. Did you mean 'law'?"),
        ({"kind": ["law"]}, "errors.kind is ['law']."),
        ({"cuont": 1}, "errors has no key 'cuont'. Did you mean 'count'?"),
        ({"count": True}, "errors.count must be a whole number, not True."),
        ({"df": "4"}, "errors.df must be a number, not '4'."),
        ({"knots": [1, "a"]}, "errors.knots holds 'a' where it needs a number."),
        ({"tail": "x"}, "errors.tail must be 'thin' or 'fat', not 'x'."),
    ],
)
def test_errors(change, message):
    with pytest.raises(js.OptionError, match=re.escape(message)):
        from_table({"kind": "law", "count": 2} | change, {"law": Law}, "errors")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"nu": {"kind": "Gamma", "shape": 1}}, "prior.nu of kind 'Gamma' needs 'rate'."),
        ({"variance": {"kind": "Normal", "sd": "a"}}, "must be a number or a table, not 'a'"),
        ({"variance": {"kind": "Normal", "sd": {"x": "a"}}}, "holds 'a' where it needs a number"),
        ({"variance": {"kind": "Normal", "sd": -1}}, "sd must be a positive number"),
        ({"random": {"kind": "InverseWishart", "df": 3, "scale": [[1], [0, 1]]}}, "symmetric"),
    ],
)
def test_errors_in_priors(table, message):
    with pytest.raises(js.OptionError, match=re.escape(message)):
        as_prior(table)


@pytest.mark.parametrize("scale", [2, np.int64(2), np.float32(2), np.eye(2), [[2, 1], [1, 2]]])
def test_a_prior_is_the_same_from_its_table(scale):
    prior = js.Prior(
        coefficients=js.priors.Normal(sd={"x": 1, "*": 2.5}),
        covariance=js.priors.InverseWishart(4, scale),
        components=js.priors.Components(),
    )
    table = prior.to_dict()
    assert repr(as_prior(table)) == repr(prior)
    table["covariance"]["scale"] = scale
    assert as_prior(table) == prior


def test_objects_need_no_pydantic():
    script = "import sys, jaxsel as js; js.priors.as_prior(js.Prior(nu=js.priors.Gamma(1, 1)));"
    subprocess.run(
        [sys.executable, "-c", script + "assert 'pydantic' not in sys.modules"], check=True
    )
