"""The command line, and the package as a new user meets it."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxsel as js
from jaxsel.cli import main
from jaxsel.cli.fitting import read_settings

from references import ESTIMATES, OUTCOME, SELECTION, mroz

MODEL = ["--outcome", OUTCOME, "--selection", SELECTION]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mroz().to_csv("wages.csv", index=False)

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(arguments))
        return ended.value.code, *capsys.readouterr()

    return call


def test_json_is_the_only_output_and_matches_the_reference(command):
    code, out, _ = command("fit", "wages.csv", *MODEL, "--json")
    result = json.loads(out)
    assert code == 0 and set(result) == {"params", "std_errors", "loglik", "nobs", "status"}
    assert result["loglik"] == pytest.approx(ESTIMATES.estimate["mroz_normal", "loglik"], abs=1e-4)
    assert result["std_errors"]["rho"] == pytest.approx(0.1470779, rel=1e-3)
    assert (result["nobs"], result["status"]) == (753, "converged")


def test_any_model_and_argument_can_be_named(command):
    flags = ["--model", "Tobit", "--formula", "hours ~ educ", "--set", "upper=3000"]
    code, out, _ = command("fit", "mroz", *flags, "--cov", "robust", "--json")
    fit = js.Tobit("hours ~ educ", mroz(), upper=3000).fit(cov="robust")
    assert code == 0 and json.loads(out)["std_errors"] == pytest.approx(fit.std_errors.to_dict())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--cov bootstrap --resamples 12 --seed 3",
            {"cov": "bootstrap", "resamples": 12, "seed": 3},
        ),
        ("--cluster hushrs --cluster faminc", {"cluster": ["hushrs", "faminc"]}),
    ],
)
def test_standard_errors_are_those_of_python(command, flags, options):
    code, out, _ = command("fit", "mroz", *MODEL, *flags.split(), "--json")
    fit = js.Heckman(OUTCOME, SELECTION, mroz()).fit(**options)
    assert code == 0 and json.loads(out)["std_errors"] == pytest.approx(fit.std_errors.to_dict())


def test_settings_are_read_as_a_config_or_python_writes_them():
    settings = [
        "a=false",
        "b=False",
        "c=None",
        "d=(0, 1)",
        "e={'rho': .4}",
        "f=log wage",
        "g=x > 0",
    ]
    values = [False, False, None, (0, 1), {"rho": 0.4}, "log wage", "x > 0"]
    assert list(read_settings(settings).values()) == values


def test_warnings_go_to_standard_error_and_missing_values_are_null(command):
    model = ["--outcome", "lwage ~ educ + exper", "--selection", "inlf ~ educ + exper"]
    code, out, err = command("fit", "wages.csv", *model, "--method", "twostep", "--json")
    assert code == 0 and "exclusion" in err
    assert json.loads(out)["std_errors"]["rho"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *MODEL], "absent.csv"),
        (["fit", "wages.csv", "--outcome", "lwage ~ edcu", "--selection", SELECTION], "'educ'"),
        (["fit", "wages.csv", "--outcome", "lwage educ", "--selection", SELECTION], "formula"),
        (["fit", "wages.csv", *MODEL, "--errors", "cauchy"], "'t'"),
        (["fit", "wages.csv", *MODEL, "--draws", "50"], "no effect"),
        (["fit", "wages.csv", *MODEL, "--resamples", "50"], "cov='bootstrap'"),
        (["fit", "wages.csv", *MODEL, "--method", "bayes", "--resamples", "50"], "--method bayes"),
        (["fit", "wages.csv", *MODEL, "--model", "PanelHeckman", "--copula", "frank"], "--copula"),
        (["fit", "wages.csv", *MODEL, "--set", "levels=[low,high]"], "in quotes"),
        (["fit", "wages.csv", "--model", "LeeBounds", "--method", "ml"], "of 'trimming'"),
        (["run", "marchenko_genton_tabel1", "--out", "out"], "marchenko_genton_table1"),
        (["run", "wages.csv", "--out", "out"], "TOML"),
        (["run", "quick_study", "--out", "wages.csv"], "is a file"),
        (["run", "quick_study", "--out", "out", "--replications", "0"], "replications"),
    ],
)
def test_bad_input_gets_a_message_and_no_traceback(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, out) == (2, "")
    assert message in err and "Traceback" not in err


def test_fit_config_writes_estimates_results_and_a_report(command, tmp_path):
    (tmp_path / "fits.toml").write_text(
        f'data = "wages.csv"\n[columns]\nworks = "hours > 0"\n[models.two]\nmethod = "twostep"\n'
        f'outcome = "{OUTCOME}"\nselection = "{SELECTION.replace("inlf", "works")}"\n'
        f'[models.probit]\nmodel = "Probit"\nformula = "{SELECTION}"\n'
    )
    code, out, _ = command("run", "fits.toml", "--out", "out")
    estimates = pd.read_csv("out/estimates.csv").set_index(["model", "parameter"])
    assert code == 0 and "two-step" in out and (tmp_path / "out" / "report.html").is_file()
    assert estimates.estimate["two", "lambda"] == pytest.approx(0.0322618621, abs=1e-6)
    assert js.load("out/probit.nc").params["outcome[educ]"] == pytest.approx(0.130904732, abs=1e-6)


@pytest.mark.long
def test_the_demo_prints_one_screen_that_bears_out_its_words(command):
    code, out, err = command("demo")
    lines = out.splitlines()
    assert code == 0 and len(lines) <= 22 and max(map(len, lines)) <= 80
    assert "-0.383 (0.149)" in out and "-832.9" in out and "-788.0" in out
    for name in ("mroz", "quick_study"):
        report = os.path.join("out", "demo", name, "report.html")
        assert report in err and os.path.isfile(report)
    slopes = pd.read_csv("out/demo/quick_study/summary.csv").query("parameter == 'outcome[x]'")
    slopes = slopes.query("rho == 0.5").set_index("estimator")
    assert (slopes.bias.abs() < 0.2 * slopes.empirical_se).all()
    assert slopes.empirical_se["t"] < slopes.empirical_se["twostep"]


def test_importing_and_fitting_leave_jax_as_it_was():
    script = """
import sys, jaxsel
assert "jax" not in sys.modules
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
[getattr(jaxsel, name) for name in jaxsel.__all__]
assert not xla_bridge.backends_are_initialized()
jaxsel.Probit("inlf ~ educ", jaxsel.datasets.mroz()).fit()
assert dict(jax.config.values) == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_cache_serves_later_processes_and_survives_damage(tmp_path):
    command = [sys.executable, "-m", "jaxsel", "fit", "mroz", "--json", "--method", "twostep"]
    command += ["--outcome", OUTCOME, "--selection", SELECTION]
    environment = os.environ | {"JAXSEL_CACHE": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR")

    def fit():
        return subprocess.run(command, env=environment, check=True, capture_output=True).stdout

    def entries():
        return {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    first = fit()
    written = entries()
    assert written and fit() == first and entries() == written
    for path in written:
        path.write_bytes(b"damaged")
    assert fit() == first and all(len(content) > 100 for content in entries().values())
