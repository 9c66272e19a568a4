"""`sample(ess=...)`: chains that run until they have mixed, or to a limit."""

import json

import numpy as np
import pytest

import jaxsel as js
from jaxsel.cli import main
from jaxsel.estimators.run_length import Goal
from jaxsel.mcmc.chunks import Length

from references import OUTCOME, SELECTION, heckman


@pytest.mark.parametrize(("method", "ess"), [("gibbs", 400), ("auto", 3000)])
def test_a_longer_run_meets_its_goal_and_equals_a_plain_one(method, ess):
    model = heckman("mroz_normal")
    result = model.sample(51, method=method, ess=ess)
    table, draws, thin = result.table(), result.values.shape[1], result.settings["thin"]
    assert result.converged and table.ess.min() >= ess and table.rhat.max() <= 1.01
    assert 51 < draws <= 2 * ess and (thin > 1) == (method == "gibbs")
    plain = model.sample(draws, method=method, thin=thin)
    np.testing.assert_allclose(result.values, plain.values, rtol=1e-12, atol=1e-12)
    np.testing.assert_equal(dict(result.sample_stats), dict(plain.sample_stats))


def test_a_run_that_has_mixed_is_not_lengthened():
    assert heckman("mroz_normal").sample(ess=400).values.shape[:2] == (4, 1000)


def test_the_limit_ends_a_run_with_a_warning(tmp_path):
    model = heckman("mroz_normal")
    with pytest.warns(js.ConvergenceWarning, match="limit of 3,000 steps.* of 50,000 .*max_steps"):
        result = model.sample(ess=50_000, max_steps=3000)
    assert result.status == "not_mixed" and result.values.shape[1] == 3000
    result.save(tmp_path / "result.nc")
    assert model.sample(seed=1, ess=400, start=js.load(tmp_path / "result.nc")).converged


def test_the_mixing_warning_advises_it():
    with pytest.warns(js.ConvergenceWarning, match="ess=400"):
        heckman("mroz_normal").sample(20, method="gibbs")


def test_chains_that_disagree_go_on_however_many_effective_draws_they_have():
    goal, length = Goal(100, 10_000, 4, 1000), Length(1000, 1)
    values = np.random.default_rng(0).normal(size=(4, 1000, 2)) * [1, 0]
    assert goal.longer(values, length) is None  # A constant has no R-hat, and needs none.
    values[0] *= 3
    assert goal.longer(values, length).steps > 1000
    assert goal.longer(values, Length(1250, 8)) is None
    assert goal.longer(values * np.nan, length) is None


def test_configs_and_the_command_line_take_it(tmp_path, capsys):
    table = {"outcome": OUTCOME, "selection": SELECTION, "method": "bayes", "draws": 10, "ess": 400}
    result = js.run({"data": "mroz", "models": {"own": table}}, tmp_path).results["own"]
    assert result.table().ess.min() >= 400
    flags = ["--outcome", OUTCOME, "--selection", SELECTION, "--method", "bayes", "--draws", "10"]
    capsys.readouterr()
    with pytest.raises(SystemExit):
        main(["fit", "mroz", *flags, "--ess", "400", "--max-steps", "100000", "--json"])
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(result.params.to_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ess": 0}, "ess must be a whole number"),
        ({"ess": True}, "ess must be a whole number"),
        ({"max_steps": 5000}, "Give ess="),
        ({"ess": 400, "max_steps": 500}, "less than the 1,000 steps"),
        ({"ess": 10**9, "max_steps": 10**9}, "smaller ess="),
    ],
)
def test_unusable_goals_are_refused(options, message):
    with pytest.raises(js.OptionError, match=message):
        heckman("mroz_normal").sample(**options)
