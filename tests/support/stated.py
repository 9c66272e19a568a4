"""Results at stated parameter values, for tests of what follows a fit without the cost of one."""

import numpy as np

import jaxsel as js

TYPICAL = {"sigma": 0.8, "rho": 0.4, "nu": 5.0, "derived": 0.32}


def kinds_of(model):
    return dict(model.posed.report.kinds)


def stated_fit(model, values=None, seed=0):
    """A fit with these values by label, and small random coefficients for the rest."""
    kinds, rng, estimates = kinds_of(model), np.random.default_rng(seed), {}
    for label, kind in kinds.items():
        if kind == "cutpoint":
            estimates[label] = 0.6 * (1 + sum(kinds[other] == kind for other in estimates))
        else:
            estimates[label] = TYPICAL.get(kind, rng.choice([-1, 1]) * rng.uniform(0.05, 0.2))
    assert set(values or {}) <= set(kinds), list(kinds)
    estimates = np.array(list((estimates | (values or {})).values()), float)
    return js.Fit(
        model=model,
        method="ml",
        kinds=kinds,
        nobs=model.nobs,
        estimates=estimates,
        covariance=np.diag(np.where(np.isfinite(estimates), 1e-4, 0.0)),
        cov_type="hessian",
        loglik=-1.0,
    )


def stated_posterior(fit, draws=35):
    """Two chains of draws scattered around a fit's estimates."""
    noise = np.random.default_rng(0).normal(size=(2, draws, len(fit.kinds)))
    common = {"model": fit.model, "kinds": fit.kinds, "nobs": fit.nobs}
    return js.Posterior(**common, method="auto", values=fit.estimates + 0.02 * noise, settings={})
