"""The Gibbs sweep of a system: latent data, the error law, smooth terms, then the coefficients.

The papers' samplers are settings of this one sweep:

    van Hasselt's Algorithm 1   Gibbs(NormalErrors(free_scale=True), augment=True)
    his Algorithm 2; Obrizan    Gibbs(augment=True)
    his Algorithm 3             Gibbs(), on a layout without links
    his Algorithms 4 and 5      Gibbs(MixtureErrors() or DirichletErrors(), augment=True)
    Chib, Greenberg, Jeliazkov  Gibbs()
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.indices import add_smooths
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.blocks import smooths
from jaxsel.mcmc.blocks.coefficients import coefficient_conditional, cross_products
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.blocks.cutpoints import cutpoints_of, draw_gaps
from jaxsel.mcmc.blocks.latent import (
    active_rows,
    conditional,
    draw_latent,
    draw_log_rates,
    simulates_missing,
)
from jaxsel.mcmc.blocks.rows import own_precision, pull
from jaxsel.mcmc.driver import Kernel, Record, Resize
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.padding import PaddedPosterior, padded_rough_fit, padded_system, stretched
from jaxsel.mcmc.parameters import (
    Parameters,
    discrete_scales,
    functions,
    identified,
    indices,
    rescales_an_offset,
)
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.numerics import draws, linalg


class SweepData(NamedTuple):
    """A data set, its active rows, and X'X on them where the error law can use it.

    `dense` is the data set with its short smooth terms as regressors, if it has any terms.
    `moves` is for a kernel that adds moves of its own to the sweep.
    """

    system: SystemData
    active: tuple[Array, ...]
    products: Array | None
    dense: SystemData | None = None
    moves: Any = None


class GibbsState(NamedTuple):
    parameters: Parameters
    latent: tuple[Array, ...]


Update = Callable[[Array, GibbsState, SweepData, SystemPrior], GibbsState]


@dataclass(frozen=True)
class Gibbs(Kernel[SystemData, SystemPrior, SweepData, GibbsState]):
    """The sweep. Row weights must be zero or one.

    Attributes:
        law: the error law.
        augment: simulate every missing response, where the default integrates most out.
        keep_latent: store the latent data with each draw.
    """

    law: ErrorLaw = field(default_factory=NormalErrors)
    augment: bool = False
    keep_latent: bool = False

    def padded_posterior(
        self, data: SystemData, prior: SystemPrior
    ) -> PaddedPosterior[SystemData, SystemPrior]:
        return padded_system(data, prior)

    def resized(self, states: GibbsState, resize: Resize) -> GibbsState:
        coefficients = resize(states.parameters.coefficients)
        return states._replace(parameters=states.parameters._replace(coefficients=coefficients))

    def prepare(self, data: SystemData, prior: SystemPrior) -> SweepData:
        if not self.law.shared and self.law.probits != data.layout.probits:
            raise ValueError(f"For this layout, give the error law probits={data.layout.probits}.")
        if rescales_an_offset(self.law, data):
            raise ValueError(
                "The Gibbs sampler cannot use an offset in an equation that it rescales."
            )
        active = active_rows(data, self.augment)
        dense = smooths.with_ramps(data) if data.smooths else None
        products = cross_products(dense or data, active) if self.law.shared else None
        return SweepData(data, active, products, dense)

    def init(self, key: Array, data: SweepData, prior: SystemPrior) -> GibbsState:
        system, layout = data.system, data.system.layout
        first, second = jax.random.split(key)
        count = len(layout)
        u = 2 * draws.uniform(first, (count, count + 2), system.weight.dtype) - 1
        fits = [padded_rough_fit(system, prior, j) for j in range(count)]
        scales = [fits[j][1] if j in layout.scale_slots else 1.0 for j in range(count)]
        links = tuple(
            jnp.array([u[j, k] * scales[j] / scales[k] for k in e.links], u.dtype)
            / max(len(e.links), 1)
            for j, e in enumerate(layout.equations)
        )
        variances = jnp.array(scales) ** 2 * jnp.exp(u[:, -1])
        variances = jnp.where(jnp.array(self.law.free_variances(layout)), variances, 1.0)
        stretch = [1.0 if j in layout.scale_slots else jnp.exp(u[j, -2] / 3) for j in range(count)]
        parameters = Parameters(
            jnp.concatenate(
                [stretched(system, j, fit[0], stretch[j]) for j, fit in enumerate(fits)]
            ),
            jnp.concatenate([fit[2] for fit in fits]),
            self.law.init(second, Covariance(links, variances), len(system.weight), prior),
            tuple(
                smooths.SmoothState(0 * own.bend_variances, 10 * own.rate * jnp.exp(2 * u[0, -2]))
                for own in prior.smooths
            ),
        )
        return GibbsState(parameters, system.responses)

    def restart(
        self, parameters: Parameters, latent: tuple[Array, ...], data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """The state at given parameters and latent data."""
        return GibbsState(parameters, latent)

    def parameters(self, state: GibbsState, data: SweepData, prior: SystemPrior) -> Parameters:
        return state.parameters

    def update_latent(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """Each equation's cutpoints and latent variables, given those of the others."""
        system, layout, parameters = data.system, data.system.layout, state.parameters
        law, indices = self.law.row_errors(parameters.errors), self.indices(parameters, data)
        latent, log_gaps = list(state.latent), parameters.log_gaps
        for j, equation in enumerate(layout.equations):
            if layout.always_exact(j) and not simulates_missing(layout, j, self.augment):
                continue
            gap_key, latent_key = jax.random.split(jax.random.fold_in(key, j))
            mean, spread = conditional(layout, law, data.active, latent, indices, j)
            if equation.rule.noisy:
                latent[j] = draw_log_rates(latent_key, system, j, mean, spread, latent[j])
                continue
            if equation.rule.free_cutpoints:
                log_gaps = draw_gaps(gap_key, system, j, mean, spread, log_gaps, prior.gaps)
            cutpoints = cutpoints_of(layout, log_gaps, j)
            latent[j] = draw_latent(latent_key, system, j, mean, spread, cutpoints)
        return GibbsState(parameters._replace(log_gaps=log_gaps), tuple(latent))

    def indices(self, parameters: Parameters, data: SweepData) -> tuple[Array, ...]:
        return indices(parameters, data.system)

    def errors(self, state: GibbsState, data: SweepData) -> list[Array]:
        indices = self.indices(state.parameters, data)
        return [z - index for z, index in zip(state.latent, indices, strict=True)]

    def update_law(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """The covariance, and whatever else the error law holds."""
        parameters, errors = state.parameters, self.errors(state, data)
        moved = self.law.update(
            key, data.system.layout, parameters.errors, errors, data.active, prior
        )
        return state._replace(parameters=parameters._replace(errors=moved))

    def update_smoothness(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """Each smooth term's variance, given its function."""
        terms = state.parameters.smooths
        laws = map(
            smooths.variance_law, data.system.smooths, (t.bends for t in terms), prior.smooths
        )
        variances = smooths.draw_variances(key, list(laws))
        moved = tuple(term._replace(variance=variances[k]) for k, term in enumerate(terms))
        return state._replace(parameters=state.parameters._replace(smooths=moved))

    def update_long_terms(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        """Each long smooth term, jointly with the dense part of its equation."""
        system, layout, dense = data.system, data.system.layout, data.dense or data.system
        law = self.law.row_errors(state.parameters.errors)
        for k, term in enumerate(layout.smooths):
            if term.dense:
                continue
            j, parameters = term.equation, state.parameters
            terms = list(parameters.smooths)
            terms[k] = terms[k]._replace(bends=0 * terms[k].bends)
            errors = self.errors(
                state._replace(parameters=parameters._replace(smooths=tuple(terms))), data
            )
            vector = smooths.join_dense(layout, parameters.coefficients, [t.bends for t in terms])
            mean, precision = smooths.dense_prior(layout, prior, terms)
            part = dense.layout.coefficient_slices[j]
            terms[k], change = smooths.draw_long_term(
                jax.random.fold_in(key, k),
                system.smooths[k],
                terms[k].variance,
                prior.smooths[k],
                dense.designs[j],
                own_precision(layout, law, data.active, j),
                pull(layout, law, data.active, errors, j),
                (precision[part, part], precision[part] @ (mean - vector)),
            )
            state = self._with_dense(state, vector.at[part].add(change), terms, data)
        return state

    def _with_dense(
        self,
        state: GibbsState,
        vector: Array,
        terms: Sequence[smooths.SmoothState],
        data: SweepData,
    ) -> GibbsState:
        if data.dense is not None:
            vector, terms = smooths.split_dense(data.system.layout, vector, terms)
        return state._replace(
            parameters=state.parameters._replace(coefficients=vector, smooths=tuple(terms))
        )

    def coefficient_law(
        self, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> tuple[Array, Array]:
        """The precision and shift of the normal conditional of coefficients and short terms."""
        system, parameters = data.system, state.parameters
        terms = zip(system.layout.smooths, functions(parameters, system), strict=True)
        latent = tuple(system.less_offset(j, z) for j, z in enumerate(state.latent))
        latent = add_smooths(latent, [None if t.dense else -g for t, g in terms], system)
        law = self.law.row_errors(parameters.errors)
        own = smooths.dense_prior(system.layout, prior, parameters.smooths)
        return coefficient_conditional(
            data.dense or system, law, data.active, latent, own, data.products
        )

    def update_coefficients(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> GibbsState:
        precision, shift = self.coefficient_law(state, data, prior)
        noise = draws.normal(key, shift.shape, shift.dtype)
        vector = linalg.gaussian_from_precision(precision, shift, noise)
        return self._with_dense(state, vector, state.parameters.smooths, data)

    def parameter_blocks(self, prior: SystemPrior) -> list[Update]:
        """The draws that follow those of the latent data."""
        terms = [self.update_smoothness, self.update_long_terms] if prior.smooths else []
        return [self.update_law, *terms, self.update_coefficients]

    def step(
        self, key: Array, state: GibbsState, data: SweepData, prior: SystemPrior
    ) -> tuple[GibbsState, Record]:
        blocks = [self.update_latent, *self.parameter_blocks(prior)]
        for block, block_key in zip(blocks, jax.random.split(key, len(blocks)), strict=True):
            state = block(block_key, state, data, prior)
        return state, {}

    def keep(self, state: GibbsState) -> GibbsState:
        parameters = state.parameters
        parameters = parameters._replace(errors=self.law.without_rows(parameters.errors))
        return GibbsState(parameters, state.latent if self.keep_latent else ())

    def report(self, kept: GibbsState, data: SweepData, prior: SystemPrior) -> Record:
        layout = data.system.layout
        record = {"values": identified(self.law, kept.parameters, data.system)}
        record |= self.law.details(layout, kept.parameters.errors)
        units = discrete_scales(self.law, kept.parameters, layout)
        for k, values in enumerate(functions(kept.parameters, data.system)):
            unit = units[layout.smooths[k].equation]
            record[f"function_{k}"] = values / unit
            record[f"smoothness_{k}"] = kept.parameters.smooths[k].variance / unit**2
        if self.keep_latent:
            latent = jnp.stack(kept.latent) / units[:, None]
            record["latent"] = jnp.where(jnp.stack(data.active) > 0, latent, jnp.nan)
        return record
