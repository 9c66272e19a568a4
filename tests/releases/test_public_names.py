"""The public names. Users' programs depend on them, so this list may grow and never shrink."""

import jaxsel as js

NAMES = """
Heckman TwoPart Treatment Roy Probit Tobit OrderedProbit IV SUR MultivariateProbit System
Linear Logit CLogLog SkewProbit Changepoint Hierarchical MultinomialProbit Duration
count continuous binary censored interval ordered Mixture DirichletProcess Prior priors datasets
Fit Posterior compare lr_test side_by_side plot_coefficients propensity_weights read_data load
run replication_data enable_cache
Copula vuong PanelHeckman MultinomialSelection
JaxselError ConfigError DataError EstimationError FormulaError OptionError
JaxselWarning BoundaryWarning ConvergenceWarning DataWarning IdentificationWarning
MultipleModesWarning LeeBounds ManskiBounds pool referee
"""


def test_public_names_are_those_listed_and_documented():
    assert set(js.__all__) == set(NAMES.split())
    assert all(getattr(js, name).__doc__ for name in js.__all__)
