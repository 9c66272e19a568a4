"""Several models of the same responses, in one table."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxsel.exceptions import ConvergenceWarning, DataError, OptionError, warn
from jaxsel.results.base import Result
from jaxsel.results.diagnostics import import_arviz
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior

_RELIABLE_PARETO_K = 0.7


def _named(results: tuple, named: Mapping[str, Any]) -> dict[str, Result]:
    if len(results) == 1 and isinstance(results[0], Mapping):
        named, results = {**results[0], **named}, ()
    elif len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    table = {f"model {number}": result for number, result in enumerate(results, 1)} | dict(named)
    if not any(
        table and all(isinstance(r, kind) for r in table.values()) for kind in (Fit, Posterior)
    ):
        raise OptionError("compare takes results of sample(), or results of fit(), but not both.")
    return table


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    return pd.Series(first.to_numpy(object)).equals(pd.Series(second.to_numpy(object))) or bool(
        first.dtype.kind in "biuf"
        and second.dtype.kind in "biuf"
        and np.array_equal(first.to_numpy(float), second.to_numpy(float), equal_nan=True)
    )


def _check_same_responses(results: Mapping[str, Result]) -> None:
    (base, reference), *others = [(n, r.model.observed_responses()) for n, r in results.items()]
    for name, frame in others:
        if not frame.index.equals(reference.index) or results[name].nobs != results[base].nobs:
            raise DataError(
                f"{name!r} and {base!r} were fitted to different rows ({results[name].nobs:,} and "
                f"{results[base].nobs:,}), or to rows in another order. Fit both to the same "
                "table, dropping first any row with a value missing for either."
            )
        matched = all(any(_same_values(frame[a], reference[b]) for b in reference) for a in frame)
        if not matched or frame.shape != reference.shape:
            raise DataError(
                f"{name!r} and {base!r} model different responses, so their likelihoods are not "
                "on one scale."
            )


def _leave_one_out(name: str, posterior: Posterior) -> tuple[dict[str, float], np.ndarray]:
    data = posterior.to_arviz(log_likelihood=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Restated below, for the model by name.
        loo = import_arviz().loo(data, pointwise=True)
    old = hasattr(loo, "loo_i")  # ArviZ 1.0 renamed the fields.
    terms, penalty = (loo.loo_i, loo.p_loo) if old else (loo.elpd_i, loo.p)
    unreliable = int(np.sum(np.asarray(loo.pareto_k) > _RELIABLE_PARETO_K))
    if unreliable:
        message = f"LOO is unreliable for {unreliable} rows of {name!r} (Pareto k above 0.7)."
        warn(ConvergenceWarning(message))
    row = {"elpd_loo": float(np.sum(terms)), "elpd_loo_se": float(loo.se), "p_loo": float(penalty)}
    return row, np.asarray(terms)


def _bayesian_table(posteriors: Mapping[str, Any]) -> pd.DataFrame:
    rows: dict[str, dict] = {name: {} for name in posteriors}
    terms = {}
    for name, posterior in posteriors.items():
        with suppress(OptionError):
            value, error, _ = posterior.log_marginal_likelihood()
            rows[name] |= {"log_marginal_likelihood": value, "std_error": error}
        with suppress(OptionError):
            found, terms[name] = _leave_one_out(name, posterior)
            rows[name] |= found
        if not rows[name]:
            raise OptionError(
                f"{name!r} has no likelihood in closed form, so it cannot be compared."
            )
    columns = ["log_marginal_likelihood", "std_error", "log_bayes_factor", "probability"]
    columns += ["elpd_loo", "elpd_loo_se", "p_loo", "elpd_difference", "difference_se"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    table["log_bayes_factor"] = table.log_marginal_likelihood - table.log_marginal_likelihood.max()
    table["probability"] = np.exp(table.log_bayes_factor) / np.exp(table.log_bayes_factor).sum()
    for name, own in terms.items():
        gaps = own - terms[table.elpd_loo.idxmax()]
        table.loc[name, columns[-2:]] = gaps.sum(), np.sqrt(len(gaps) * gaps.var())
    return table


def compare(*results: Any, **named: Result) -> pd.DataFrame:
    """A row per model. All must have been fitted to the same responses on the same rows.

    Pass results in turn, by keyword, or as one dict by name. For posteriors, the columns are
    the log marginal likelihood with its numerical error, the log Bayes factor against the best
    and the probability under equal prior odds; then leave-one-out cross-validation, with each
    model's difference from the best. A model that lacks one of the two, as mixtures lack the
    marginal likelihood, has NaN there. For fits, they are the log-likelihood, AIC and BIC.
    """
    table: dict[str, Any] = _named(results, named)
    _check_same_responses(table)
    if isinstance(next(iter(table.values())), Posterior):
        return _bayesian_table(table).rename_axis("model")
    for name in [name for name, fit in table.items() if np.isnan(fit.loglik)]:
        raise OptionError(f"{name!r} has no likelihood. Fit it with method='ml'.")
    columns = ["loglik", "parameter_count", "aic", "bic"]
    rows = {name: [getattr(fit, column) for column in columns] for name, fit in table.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
