"""A weighted panel as its posterior sees it."""

from dataclasses import replace

import jax
import numpy as np

from jaxsel.exceptions import OptionError
from jaxsel.latent.panel import PanelData
from jaxsel.mcmc.padding import with_spare_rows
from jaxsel.models.system.sampling import MOST_REPEATED_ROWS
from jaxsel.problem import Problem


def _repeated(data: PanelData) -> PanelData:
    """A group for each unit of frequency weight, since each has effects of its own.

    The first copies come first, in the order of the groups.
    """
    weights, real = np.asarray(data.weight).round().astype(int), np.flatnonzero(data.rows.weight)
    counts = weights[data.groups[real]]
    if counts.sum() > MOST_REPEATED_ROWS:
        raise OptionError(
            "sample() repeats each group as often as its weight says, and these weights give more "
            f"than the limit of {MOST_REPEATED_ROWS:,} rows."
        )
    rows = np.repeat(real, counts)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    distinct, groups = np.unique(copy * len(weights) + data.groups[rows], return_inverse=True)
    system = jax.tree.map(lambda array: with_spare_rows(array[..., rows]), data.rows)
    return PanelData(system, with_spare_rows(groups), np.ones(len(distinct)))  # type: ignore[arg-type]


def unweighted(problem: Problem[PanelData]) -> Problem[PanelData]:
    """The problem with a weight of one for every group."""
    if problem.weight_type == "sampling":
        raise OptionError("Sampling weights do not define a posterior or a prior. Use fit().")
    return replace(problem, data=_repeated(problem.data)) if problem.weight_type else problem
