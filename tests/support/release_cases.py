"""The results that release 22bcf4b stored in stored/release_1, and what is recorded of each.

This is a program written against that release, so it may use the public interface alone.
"""

import json
import re
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsel as js

FOLDER = Path(__file__).parents[1] / "stored" / "release_1"
WAGE, WORK = "lwage ~ educ + exper", "inlf ~ educ + kidslt6 + age"
HOURS = "thousands ~ educ + kidslt6"
BRIEF = {"draws": 20, "warmup": 100, "chains": 2}
#: Many short chains, so that the step from the stored draws to the next ones can be judged.
TO_CONTINUE = {"draws": 30, "warmup": 300, "chains": 8}


def recorded(name, folder=FOLDER):
    return json.loads((folder / name).read_text(encoding="utf-8"))


@cache
def open_stored(name, folder=FOLDER):
    with zipfile.ZipFile(folder / "results.zip") as archive, tempfile.TemporaryDirectory() as home:
        return js.load(archive.extract(f"{name}.nc", home))


def women():
    """Every third row of Mroz's data, with a column of each kind."""
    data = js.datasets.mroz().iloc[::3]
    return data.assign(
        thousands=data.hours / 1000,
        town=np.where(data.city == 1, "city", "country"),
        effort=pd.Categorical.from_codes(
            np.digitize(data.hours, [1, 1500]), ["none", "part", "full"], ordered=True
        ),
        copies=1 + data.age % 3,
    )


def simulated():
    x, w, u, v, cost_bus, cost_car, cost_rail = np.random.RandomState(0).normal(size=(7, 160))
    rng, period = np.random.RandomState(1), np.arange(160)
    school, treated = period % 20, x + w + u > 0
    weeks = rng.exponential(10 * np.exp(-0.5 * x) / rng.gamma(2, 0.5, 20)[school])
    utility = [u - cost_bus, 0.5 * x + v - cost_car, w - cost_rail]
    columns = {
        "x": x,
        "w": w,
        "period": period,
        "school": school,
        "treated": 1 * treated,
        "gain": 1 + x + treated + 0.5 * u + v,
        "visits": rng.poisson(np.exp(0.5 + 0.3 * x + 0.5 * treated + 0.3 * u + 0.5 * v)),
        "score": rng.normal(size=20)[school] + (1 + rng.normal(size=20)[school]) * x + v,
        "heat": 0.05 * np.maximum(period - 100, 0) + 0.5 * v,
        "weeks": np.minimum(weeks, 25),
        "hired": weeks < 25,
        "mode": np.array(["bus", "car", "rail"])[np.argmax(utility, axis=0)],
        "cost_bus": cost_bus,
        "cost_car": cost_car,
        "cost_rail": cost_rail,
    }
    return pd.DataFrame(columns)


def heckman(**options):
    return js.Heckman(WAGE, WORK, women(), **options)


def stated_prior():
    return js.Prior(
        coefficients=js.priors.Normal({"outcome[educ]": 0.1}, {"outcome[educ]": 0.05, "*": 10}),
        covariance=js.priors.InverseWishart(4, [[1.0, 0.1], [0.1, 1.0]]),
        nu=js.priors.Gamma(2, 0.1, minimum=2),
    )


def system():
    equations = {
        "wage": js.continuous(WAGE, observed_if="hours"),
        "hours": js.censored(HOURS, lower=0),
    }
    return js.System(equations, women())


def roy():
    return js.Roy("gain ~ x", "treated ~ x + w", simulated())


def hierarchical():
    return js.Hierarchical("score ~ x", simulated(), group="school", random="~ x")


def duration(**options):
    return js.Duration("weeks ~ x", simulated(), event="hired", breaks=[5, 12], **options)


def probit():
    return js.Probit("inlf ~ scale(educ) + age + I(age**2) + town", women())


FITS = {
    "heckman": lambda: heckman().fit(),
    "heckman_twostep": lambda: heckman().fit("twostep"),
    "heckman_t": lambda: heckman(errors="t").fit(start="twostep"),
    "heckman_weighted": lambda: heckman(weights="copies", weight_type="sampling").fit(),
    "heckman_clustered": lambda: heckman().fit(cluster="age"),
    "two_part": lambda: js.TwoPart(WAGE, WORK, women()).fit(),
    "treatment_count": lambda: js.Treatment(
        "visits ~ x", "treated ~ x + w", simulated(), outcome_type="count"
    ).fit(start="twostep"),
    "roy": lambda: roy().fit(start="twostep"),
    "probit_factor": lambda: probit().fit(),
    "probit_margins": lambda: probit().fit().margins(),
    "logit": lambda: js.Logit(
        WORK, women(), weights=women().copies.to_numpy(), weight_type="frequency"
    ).fit(),
    "cloglog": lambda: js.CLogLog(WORK, women()).fit(),
    "tobit": lambda: js.Tobit(HOURS, women(), upper=2.5).fit(),
    "ordered_probit": lambda: js.OrderedProbit("effort ~ educ + kidslt6", women()).fit(),
    "iv": lambda: js.IV("gain ~ treated + x", "treated ~ x + w", simulated()).fit(),
    "sur": lambda: js.SUR(["gain ~ x + w", "score ~ x"], simulated()).fit(),
    "multivariate_probit": lambda: js.MultivariateProbit(
        {"work": WORK, "city": "city ~ educ"}, women()
    ).fit(start="twostep"),
    "system": lambda: system().fit(start="twostep"),
    # The wage is missing for those who do not work, so this one drops rows.
    "linear": lambda: js.Linear(WAGE, women(), variance="~ exper").fit(),
    "hierarchical": lambda: hierarchical().fit(),
    "duration": lambda: duration(subject="school", frailty=True).fit(),
}
CHAINS = {
    "chains_auto": lambda: heckman().sample(**TO_CONTINUE),
    "chains_gibbs": lambda: heckman().sample(**TO_CONTINUE, method="gibbs"),
    "chains_mixture": lambda: heckman(errors=js.Mixture(2)).sample(**TO_CONTINUE),
    "chains_hierarchical": lambda: hierarchical().sample(**TO_CONTINUE),
}
POSTERIORS = {
    "t_with_prior": lambda: heckman(errors="t", prior=stated_prior()).sample(
        **BRIEF, method="gibbs"
    ),
    "dirichlet_process": lambda: heckman(errors=js.DirichletProcess(8)).sample(**BRIEF),
    "smooth": lambda: js.Heckman("lwage ~ town + s(exper, bins=12)", WORK, women()).sample(**BRIEF),
    "roy_draws": lambda: roy().sample(**BRIEF, method="gibbs"),
    "roy_effects": lambda: roy().sample(**BRIEF, method="gibbs").treatment_effects(),
    "probit_latent": lambda: probit().sample(10, 100, 2, keep_latent=True),
    "linear_draws": lambda: js.Linear("gain ~ x + treated", simulated()).sample(**BRIEF),
    "changepoint": lambda: js.Changepoint(
        "heat ~ period", simulated(), time="period", kind="kink"
    ).sample(**BRIEF),
    "multinomial_probit": lambda: js.MultinomialProbit(
        "mode ~ x", simulated(), by_alternative={"cost": "cost_{}"}
    ).sample(**BRIEF, method="gibbs"),
    "duration_draws": lambda: duration(prior=js.Prior(baseline=js.priors.RandomWalk())).sample(
        **BRIEF
    ),
}
CASES = FITS | CHAINS | POSTERIORS
#: What else is asked of a result: each of these reads something stored beside the estimates.
QUESTIONS = {
    "heckman": lambda fit: fit.predict(women().head(3), "conditional", level=0.9),
    "probit_factor": lambda fit: fit.predict(
        {"educ": [10, 16], "age": [35, 50], "town": ["country", "country"]}
    ),
    "duration": lambda fit: fit.survival_curve({"x": 1.0}, times=[4, 20]),
    "chains_mixture": lambda draws: draws.error_distribution().density([0.0, 0.5], [0.0, 0.5]),
    "chains_hierarchical": lambda draws: draws.unit_draws().mean(),
    "dirichlet_process": lambda draws: draws.error_distribution().components(),
    "smooth": lambda draws: draws.smooth("outcome[s(exper)]", at=[2.5, 20]),
    "probit_latent": lambda draws: draws.extras["latent[outcome]"][:, -1, :3],
    "linear_draws": lambda draws: [draws.log_marginal_likelihood().value],
    "changepoint": lambda draws: draws.changepoint_probabilities().nlargest(3),
}


def as_record(table):
    """A table of numbers, as JSON can hold it."""
    table = pd.DataFrame(table)
    return {
        "rows": [str(label) for label in table.index],
        "columns": {str(name): table[name].astype(float).tolist() for name in table},
    }


def facts_of(result):
    """What a result says of itself in words and whole numbers."""
    facts = {
        "result": type(result).__name__,
        "model": type(result.model).__name__,
        "method": result.method,
        "nobs": result.nobs,
        "status": result.status,
        "converged": result.converged,
        "kinds": dict(result.kinds),
        "notes": list(result.notes),
        "doubts": [[d.flag, d.category.__name__, d.message] for d in result.doubts],
    }
    if isinstance(result, js.Fit):
        return facts | {"cov_type": result.cov_type, "parameter_count": result.parameter_count}
    return facts | {"settings": dict(result.settings), "shape": list(result.values.shape)}


def tables_of(result):
    """The numbers of a result that need no compiled code."""
    tables = {
        "params": result.params,
        "std_errors": result.std_errors,
        "table": result.table(),
        "cov": result.cov,
    }
    if isinstance(result, js.Fit):
        criteria = pd.Series({"loglik": result.loglik, "aic": result.aic, "bic": result.bic})
        tests = result.tests[["statistic", "df", "p_value"]]
        return tables | {"criteria": criteria, "tests": tests, "modes": result.modes}
    means = {name: np.mean(x) for name, x in {**result.sample_stats, **result.extras}.items()}
    return tables | {"last_draws": result.draws.tail(1), "other_draws": pd.DataFrame([means])}


def predictions_of(name, result):
    """The numbers that need the model as well, rebuilt from the stored data."""
    if set(result.kinds.values()) == {"derived"}:
        return {}
    equation = "treated" if isinstance(result.model, js.Roy) else None
    tables = {"predict": result.predict(equation=equation).iloc[::40]}
    if name in QUESTIONS:
        tables["question"] = QUESTIONS[name](result)
    return tables


def assert_as_recorded(table, record, name, rtol=1e-8, atol=1e-12):
    """New columns are no break."""
    found = as_record(table)
    assert found["rows"] == record["rows"], name
    for column, values in record["columns"].items():
        np.testing.assert_allclose(
            found["columns"][column], values, rtol, atol, err_msg=f"{name}: {column}"
        )


def numbers_in(text):
    return set(re.findall(r"\d+(?:[.,]\d+)*", text))


def assert_whole(result, record):
    assert facts_of(result) == record["facts"]
    tables = tables_of(result)
    for key, expected in record["tables"].items():
        assert_as_recorded(tables[key], expected, key)
    # The wording may change, but no count, estimate or test may go missing.
    assert numbers_in(record["summary"]) <= numbers_in(result.summary())
