"""Studies of `MultinomialSelection`: the simulated shocks, the true values, the traced steps."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxsel as js
from jaxsel.studies.config.reading import parse_config, read_config
from jaxsel.studies.running.study import Study

from regimes import terms
from systems import critical_z

SHIPPED = read_config("multinomial_selection_coverage")[0]


def config(*names, **changes):
    return (
        copy.deepcopy(SHIPPED)
        | {"estimators": {x: SHIPPED["estimators"][x] for x in names}}
        | changes
    )


@pytest.mark.long
@pytest.mark.parametrize(("cell", "correction"), [(0, "lee"), (2, "dmf1"), (3, "dmf2")])
def test_simulated_errors_have_the_means_that_their_correction_states(cell, correction):
    """Also on the rows that chose otherwise, which the effects between regimes rest on."""
    stated = config(correction)
    stated["simulator"]["n"] = 10_000
    study = Study(parse_config(stated))
    data, truth = study.data_set(cell, 0), pd.Series(study.truths[cell][correction])
    assert data.y.equals(data.y1.where(data.s == 1, data.y2.where(data.s == 2)))
    utilities = truth.filter(like="selection").to_numpy().reshape(2, 4)
    design = np.column_stack([data.x**0, data.x, data.w, data.z])
    chances = softmax(design @ np.vstack([np.zeros(4), utilities]).T, axis=1)
    own = terms(correction, chances, data.s.to_numpy(), 2)
    errors = data.y2 - np.hstack([design[:, :2], own]) @ truth.filter(regex=r"(outcome|lambda)\[2,")
    chosen = np.eye(3)[data.s.astype(int)]
    moments = np.hstack([chosen - chances, np.hstack([chosen, own]) * errors.to_numpy()[:, None]])
    z = moments.sum(axis=0) / np.linalg.norm(moments, axis=0)
    assert np.max(np.abs(z)) < critical_z(len(z))


def test_lambdas_are_true_only_of_a_correction_that_is_right():
    stated = config("lee", "dmf", "dmf1")
    stated["estimators"]["dmf"] = stated["estimators"]["dmf"] | {"base": 2}
    truths = Study(parse_config(stated)).truths
    right = [
        [x for x, truth in cell.items() if any("lambda" in k for k in truth)] for cell in truths
    ]
    assert right == [["lee"], ["dmf", "dmf1"], ["dmf1"], []]
    assert truths[1]["dmf"]["lambda[2,0]"] == -0.4
    assert truths[1]["dmf"]["selection[1,x]"] == -1.5


@pytest.mark.long
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-4), ("float32", 0.02)])
def test_a_study_gives_what_fit_gives_and_knows_the_true_effects(precision, tolerance, tmp_path):
    grid = {"shocks": "normal", "own": 0, "other": 0, "idle": 0}
    stated = config("dmf2", grid=grid, replications=2, precision=precision)
    js.run(stated, tmp_path)
    found = pd.read_parquet(tmp_path / "replications.parquet").query("replication == 1")
    found = found.set_index("parameter")
    arguments = {k: v for k, v in stated["estimators"]["dmf2"].items() if k != "model"}
    fit = js.MultinomialSelection(data=js.replication_data(stated, 1), **arguments).fit()
    assert np.max(np.abs(found.estimate - fit.params) / fit.std_errors) < tolerance
    np.testing.assert_allclose(found.std_error, fit.std_errors, rtol=tolerance)

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    x, w, z = np.meshgrid(nodes, nodes, nodes)
    shares = softmax([0 * x, 1.5 * w - x / 2, x + 1.5 * z], axis=0)[2]
    shares *= np.prod(np.meshgrid(weights, weights, weights), axis=0)
    truth = pd.read_csv(tmp_path / "summary.csv", index_col="parameter").truth
    # The gains have a standard deviation of one, on over a million rows.
    assert truth["att_2_vs_1"] == pytest.approx(np.average(0.5 + x / 2, weights=shares), abs=0.004)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("simulator.regimes.response", "y1", "'y1' is made twice"),
        ("simulator.regimes.shocks", "gumble", "Did you mean 'gumbel'"),
        ("simulator.regimes.alternatives", [{}, {}], "one with an outcome"),
        ("simulator.regimes.alternatives", [{}, {"outcome": "frist"}], "Did you mean 'first'"),
        ("simulator.regimes.alternatives", [{"outcome": "first"}] * 2, "made twice"),
        ("simulator.regimes.alternatives", [{"outcome": "first", "loadings": [1]}, {}], "of the 2"),
        ("simulator.regimes.alternatives", [{"outcome": "first"}, {"utility": {"v": 1}}], "'v'"),
        ("simulator.equations.first.kind", "binary", "a continuous equation"),
        ("simulator.equations.second.coefficients", {"y1": 1}, "not a regressor"),
        ("estimators.lee.regimes", None, "in regimes="),
    ],
)
def test_wrong_configs_are_refused(path, value, message):
    stated = table = copy.deepcopy(config("lee"))
    *parents, last = path.split(".")
    for key in parents:
        table = table[key]
    table[last] = value
    with pytest.raises(js.ConfigError, match=message):
        Study(parse_config(stated))
