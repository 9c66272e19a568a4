"""A model: a gamma response, whose log mean is linear in regressors, with an offset."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsel.data.expressions import parse_expression
from jaxsel.data.formulas import parse_formula
from jaxsel.families.rows import RowFamily
from jaxsel.latent.blocks import Block, Exp
from jaxsel.models.base import Model
from jaxsel.problem import pose


class GammaData(NamedTuple):
    regressors: Array
    offset: Array | None
    response: Array
    weight: Array


@dataclass(frozen=True)
class Gamma(RowFamily):
    log_shape: float | None = None

    def blocks(self, data):
        return (
            Block("mean", regressors=data.regressors, offset=data.offset),
            Block("shape", "sigma", transform=Exp(), fixed=self.log_shape),
        )

    def log_rows(self, indices, y):
        shape, log_rate = jnp.exp(indices["shape"]), indices["shape"] - indices["mean"]
        kernel = (shape - 1) * jnp.log(y) - y * jnp.exp(log_rate)
        return kernel + shape * log_rate - lax.lgamma(shape)


class GammaRegression(Model):
    title = "Gamma regression"

    def __init__(self, formula, data, *, offset=None, exponential=False):
        self.formula = parse_formula(formula)
        self.offsets = [parse_expression(offset)] if offset else []
        super().__init__(data)

    def expressions(self):
        return [self.formula.response, *self.formula.factors, *self.offsets]

    def problem(self, source):
        mean, y = source.regressors(self.formula, "mean"), source.numbers(self.formula.response)
        source.require(y > 0, "The response is not positive")
        offset = source.numbers(self.offsets[0]) if self.offsets else None
        family = Gamma(0.0 if self.arguments["exponential"] else None)
        return pose(family, GammaData(mean.matrix, offset, y, source.weights), source, mean=mean)
