"""Too many predictive data sets are refused before any is made."""

import numpy as np
import pytest

import jaxsel as js
from jaxsel.results.posterior import Posterior

from references import mroz

MODELS = {
    "system": lambda: js.Probit("inlf ~ educ", mroz()),
    "family": lambda: js.Linear("hours ~ educ", mroz()),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_billion_data_sets_are_refused(kind):
    model = MODELS[kind]()
    posterior = Posterior(
        model=model,
        method="auto",
        kinds={"a": "coefficient"},
        nobs=753,
        values=np.zeros((1, 10, 1)),
        settings={},
    )
    for simulate in (model.prior_predictive, posterior.posterior_predictive):
        with pytest.raises(js.OptionError, match="limit for this model is 1,000,000"):
            simulate(10**9)


def test_wide_draws_lower_the_limit():
    model = js.SUR(["hours ~ educ", "age ~ educ"], mroz(), errors=js.Mixture(200))
    with pytest.raises(js.OptionError, match="limit for this model is 20"):
        model.prior_predictive(10**6)
