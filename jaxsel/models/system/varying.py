"""Predictions and simulations where sigma or rho has covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.exceptions import BoundaryWarning
from jaxsel.latent.system import VARYING
from jaxsel.numerics.arrays import SameKind, namespace
from jaxsel.results.cautions import Caution
from jaxsel.results.parts import Regressors
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.quantities import ZERO, Link
from jaxsel.results.roles import Roles

_RANGES = {"sigma": (0.0, np.inf), "rho": (-1.0, 1.0)}
#: A correlation beyond this is taken to be on its way to one.
_NEARLY_ONE = 0.9999


def _natural(name: str, index: SameKind) -> SameKind:
    xp = namespace(index)
    return xp.exp(index) if name == "sigma" else xp.tanh(index)


def varying_names(design: Design) -> list[str]:
    """Those of sigma and rho that have covariates."""
    return [name for name, stem in VARYING.items() if stem in design.varying]


@dataclass(frozen=True)
class _ByRow:
    """Another link, some of whose scalars are made from the last indices.

    Attributes:
        places: for each of those indices, its parameter's name and its place among the scalars.
    """

    link: Link
    places: tuple[tuple[str, int], ...]

    def __call__(self, indices: Array, scalars: Array) -> Array:
        values, first = list(scalars), len(indices) - len(self.places)
        for (name, place), index in zip(self.places, indices[first:], strict=True):
            values[place] = _natural(name, index)
        return self.link(indices[:first], values)  # type: ignore[arg-type]


def by_row(design: Design, prediction: Prediction) -> Prediction:
    """A prediction that was made for one sigma and rho, with each row's own."""
    assert isinstance(prediction, IndexPrediction)
    names = [name for name in varying_names(design) if name in prediction.scalars]
    if not names or prediction.link is None:
        return prediction
    first, parts = 1 + max(part.target for part in prediction.parts), list(prediction.parts)
    formulas = list(prediction.roles.formulas)
    for target, name in enumerate(names, first):
        encoding = design.varying[VARYING[name]].encoding
        parts.append(Regressors.named(target, encoding, VARYING[name]))
        formulas.append(encoding.formula)
    places = tuple((name, list(prediction.scalars).index(name)) for name in names)
    return replace(
        prediction,
        variables=tuple(dict.fromkeys(x for formula in formulas for x in formula.variables)),
        roles=replace(prediction.roles, formulas=tuple(formulas)),
        parts=parts,
        link=_ByRow(prediction.link, places),
        scalars=[ZERO if label in names else label for label in prediction.scalars],
    )


@dataclass(frozen=True)
class _Itself:
    name: str

    def __call__(self, indices: Array, scalars: Array) -> Array:
        return jnp.asarray(_natural(self.name, indices[0]))


def parameter_prediction(design: Design, name: str) -> IndexPrediction:
    """Each row's sigma or rho."""
    encoding = design.varying[VARYING[name]].encoding
    parts, formula = [Regressors.named(0, encoding, VARYING[name])], encoding.formula
    roles = Roles((formula,), design.frame)
    return IndexPrediction(name, formula.variables, roles, parts, _Itself(name), (), _RANGES[name])


def split_values(
    design: Design, values: np.ndarray, frame: pd.DataFrame
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """From values in the engine's order and the user's units, those of the layout and of rows.

    In the first, a sigma with covariates is one and such a rho is zero. The second has them by
    name for the rows of `frame`, NaN where a covariate is missing.
    """
    stems = np.array([label.name.partition("[")[0] for label in design.labels])
    plain, kept, rows = values.copy(), np.ones(len(values), bool), {}
    for name in varying_names(design):
        places = np.flatnonzero(stems == VARYING[name])
        matrix = design.varying[VARYING[name]].encoding.matrix(frame)
        rows[name] = _natural(name, matrix @ values[places])
        plain[places[0]], kept[places[1:]] = _natural(name, np.zeros(())), False
    return plain[kept], rows


def with_row_parameters(
    design: Design, errors: np.ndarray, plain: np.ndarray, rows: Mapping[str, np.ndarray]
) -> np.ndarray:
    """From errors that were drawn at the `plain` values of `split_values`, each row's own."""
    if not rows:
        return errors
    selection, outcome = errors
    if "rho" in rows:
        scale = plain[design.layout.scale_slots[1]] if design.layout.scale_slots else 1.0
        outcome = rows["rho"] * scale * selection + np.sqrt(1 - rows["rho"] ** 2) * outcome
    return np.stack([selection, outcome * rows.get("sigma", 1.0)])


def extreme_correlation_cautions(design: Design, values: np.ndarray) -> list[Caution]:
    """`values` are as for `split_values`."""
    if "rho" not in varying_names(design):
        return []
    seen = design.frame[design.equations["outcome"].observed]
    count = np.sum(np.abs(split_values(design, values, seen)[1]["rho"]) > _NEARLY_ONE)
    if not count:
        return []
    message = (
        f"rho is within {1 - _NEARLY_ONE:.4f} of +1 or -1 on {count:,} selected rows. Some "
        "coefficients of atanh_rho may have no finite estimate, and then their standard errors "
        "mean nothing. Give rho= fewer covariates."
    )
    return [Caution("boundary", BoundaryWarning, message)]
