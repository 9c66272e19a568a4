"""Several models of the same responses, in one table."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxsel.exceptions import ConvergenceWarning, OptionError, warn
from jaxsel.results.base import Result
from jaxsel.results.diagnostics import import_arviz
from jaxsel.results.fit import Fit
from jaxsel.results.likelihoods import check_comparable, sharing_units
from jaxsel.results.posterior import Posterior

_RELIABLE_PARETO_K = 0.7


def _named(results: tuple, named: Mapping[str, Result]) -> dict[str, Result]:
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


def _leave_one_out(name: str, posterior: Posterior) -> tuple[dict[str, float], np.ndarray]:
    data = posterior.to_arviz(log_likelihood=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Restated below, for the model by name.
        loo = import_arviz().loo(data, pointwise=True)
    old = hasattr(loo, "loo_i")  # ArviZ 1.0 renamed the fields.
    terms, penalty = (loo.loo_i, loo.p_loo) if old else (loo.elpd_i, loo.p)
    unreliable = int(np.sum(np.asarray(loo.pareto_k) > _RELIABLE_PARETO_K))
    if unreliable:
        message = (
            f"The leave-one-out score (LOO) is unreliable for {unreliable} rows of {name!r} "
            "(Pareto k above 0.7): they are very influential. Treat small differences between "
            "models with care."
        )
        warn(ConvergenceWarning(message))
    row = {"elpd_loo": float(np.sum(terms)), "elpd_loo_se": float(loo.se), "p_loo": float(penalty)}
    return row, np.asarray(terms)


def _bayesian_table(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    rows: dict[str, dict[str, float]] = {name: {} for name in posteriors}
    terms = {}
    # Leaving out a group is another task than leaving out a row, so their scores are not alike.
    alike = sharing_units(posteriors)
    if len(alike) == 1 < len(posteriors):
        alike = []
    for name, posterior in posteriors.items():
        with suppress(OptionError):
            value, error, _ = posterior.log_marginal_likelihood()
            rows[name] |= {"log_marginal_likelihood": value, "std_error": error}
        if name in alike:
            with suppress(OptionError):
                found, terms[name] = _leave_one_out(name, posterior)
                rows[name] |= found
        elif not rows[name]:
            raise OptionError(
                f"{name!r} has no marginal likelihood, and its leave-one-out score cannot be "
                "compared with the others: one leaves out a row at a time, and another a group. "
                "Compare models with the same groups, or with normal or t errors."
            )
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


def compare(
    *results: Result | Sequence[Result] | Mapping[str, Result], **named: Result
) -> pd.DataFrame:
    """Compare models that were fitted to the same responses on the same rows.

    Pass the results in turn, by keyword, or as one dict by name. Sampling weights are refused. So
    are models of which one gives a row a density and another a probability, such as `Linear`
    against `Tobit`.

    Returns:
        A row for each model. For fits, the columns are `loglik`, `parameter_count`, `aic` and
        `bic`. For posteriors, they are `log_marginal_likelihood` and its `std_error`, the
        `log_bayes_factor` against the best, and the `probability` under equal prior odds; then the
        leave-one-out score `elpd_loo`, with `elpd_loo_se` and `p_loo`, and its `elpd_difference`
        from the best, with `difference_se`. A figure that a model lacks is NaN, as is the score of
        one that leaves out groups where the others leave out rows.
    """
    table = _named(results, named)
    fits = {name: result for name, result in table.items() if isinstance(result, Fit)}
    lacking = [name for name, fit in fits.items() if np.isnan(fit.loglik)]
    if lacking:
        raise OptionError(f"{lacking[0]!r} has no likelihood. Fit it with method='ml'.")
    check_comparable(table)
    if not fits:
        posteriors = {name: own for name, own in table.items() if isinstance(own, Posterior)}
        return _bayesian_table(posteriors).rename_axis("model")
    columns = ["loglik", "parameter_count", "aic", "bic"]
    rows = {name: [getattr(fit, column) for column in columns] for name, fit in fits.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
