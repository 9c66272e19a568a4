"""A panel's equations, from the arguments of its model."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from jaxsel.data.expressions import Expression, column, unquoted
from jaxsel.data.formulas import row_expression
from jaxsel.data.group_means import means_of
from jaxsel.data.panel import GroupMean, Panel
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError
from jaxsel.models.family.base import named_column


def _averaged(means: object, table: pd.DataFrame | None) -> list[Expression]:
    texts = [] if means is None else [means] if isinstance(means, str) else means
    if not (isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)):
        raise OptionError(
            f"means= must be a list of columns, such as ['age', 'kids'], not {means!r}."
        )
    columns = () if table is None else table.columns
    return [
        column(unquoted(text)) if unquoted(text) in columns else row_expression(text, "mean of")
        for text in dict.fromkeys(texts)
    ]


def with_panel(
    pooled: Structure, arguments: Mapping[str, object], table: pd.DataFrame | None
) -> Structure:
    """Both equations gain the group means. A study has no `table`, and no factors."""
    if pooled.smooths:
        raise OptionError("PanelHeckman takes no smooth terms. Use a basis, such as bs(x, df=5).")
    group = named_column("group", arguments["group"])
    time = None if arguments["time"] is None else named_column("time", arguments["time"])
    if time == group:
        raise OptionError(f"group= and time= both name {group.text!r}.")
    responses = [own.parsed.response for own in pooled.equations.values()]
    explained = {name for response in responses if response for name in response.variables}
    means: list[GroupMean] = []
    for expression in _averaged(arguments["means"], table):
        if explained & set(expression.variables):
            raise OptionError(f"means= is for regressors, and {expression.text!r} is a response.")
        means += [GroupMean(expression)] if table is None else means_of(expression, table)
    panel = Panel(group, time, tuple(dict.fromkeys(means)))
    terms = "".join(f" + `{name}`" for name in panel.mean_names)
    equations = {
        k: replace(own, formula=own.formula + terms) for k, own in pooled.equations.items()
    }
    return replace(pooled, equations=equations, panel=panel)
