"""Fit configs: several models on one data set."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxsel.data.expressions import parse_expression
from jaxsel.data.frames import select_columns
from jaxsel.data.responses import evaluate
from jaxsel.datasets import find_data
from jaxsel.exceptions import ConfigError
from jaxsel.models.base import Model
from jaxsel.models.catalogue import model_class
from jaxsel.results.base import Result
from jaxsel.results.tables import safe_csv
from jaxsel.runtime.atomic import write_text
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import Estimation, FitConfig


def build_models(config: FitConfig, folder: Path) -> dict[str, Model]:
    """Every model of a config, so that a mistake in any shows before the first is estimated."""
    with blamed_on("data"):
        data = find_data(config.data.replace("\\", "/"), folder, **config.read.model_dump())
    for name, text in config.columns.items():
        with blamed_on(f"columns.{name}"):
            expression = parse_expression(text)
            used = select_columns(data, expression.variables)
            if not expression.rowwise:
                raise ConfigError(f"{text!r} must be arithmetic on columns.")
            values = evaluate(expression, used, used).where(used.notna().all(axis=1))
            data = data.assign(**{name: values})
    models: dict[str, Model] = {}
    for name, table in config.models.items():
        if not re.fullmatch(r"\w[\w .-]*", name) or name.lower() in map(str.lower, models):
            raise ConfigError(
                f"models.{name}: a model's name is also used as a file name, so keep it plain and "
                "distinct."
            )
        with blamed_on(f"models.{name}"):
            models[name] = model_class(table.model)(data=data, **table.arguments)  # type: ignore[call-arg]
    return models


def _estimate(model: Model, table: Estimation) -> Result:
    if table.bayesian:
        return model.sample(method=table.sampler, **table.options)
    return model.fit(table.method, **table.options)


def run_fits(
    config: FitConfig, models: dict[str, Model], out: Path, advance: Callable[[int], None]
) -> tuple[dict[str, Result], pd.DataFrame]:
    """Estimate and save each model, and write estimates.csv."""
    results, tables = {}, []
    for name, model in models.items():
        with blamed_on(f"models.{name}"):
            result = results[name] = _estimate(model, config.models[name])
        result.save(out / f"{name}.nc")
        table = result.table().rename(columns={"mean": "estimate", "sd": "std_error"}).reset_index()
        table.insert(0, "model", name)
        tables.append(
            table.assign(
                loglik=getattr(result, "loglik", None), nobs=result.nobs, status=result.status
            )
        )
        advance(1)
    estimates = pd.concat(tables, ignore_index=True)
    write_text(out / "estimates.csv", safe_csv(estimates))
    return results, estimates
