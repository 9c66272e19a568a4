"""Every kernel leaves the joint law of parameters and data invariant (Geweke, 2004)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsel.mcmc import independence
from jaxsel.mcmc.auxiliary import AuxiliaryMixture
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.joint_test import system_joint_check
from jaxsel.mcmc.laws import mixture
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors, MixturePrior, MixtureState
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.mcmc.marginal import Auto, Nuts
from jaxsel.mcmc.parameters import draw_data, draw_prior
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mcmc.proposal import Proposal, normal_mixture
from jaxsel.numerics.arrays import item
from jaxsel.numerics.draws import make_key

from systems import assert_passes, critical_z, joint_sizes, proper_prior, template

pytestmark = pytest.mark.usefixtures("x64")

CASES = {
    "collapsed": ("heckman", Gibbs()),
    "van_hasselt_1": ("heckman", Gibbs(NormalErrors(free_scale=True), augment=True)),
    "van_hasselt_2": ("heckman", Gibbs(augment=True)),
    "van_hasselt_3": ("two_part", Gibbs()),
    "obrizan": ("binary_outcome", Gibbs(augment=True)),
    "ordered": ("ordered", Gibbs()),
    "tobit": ("tobit", Gibbs()),
    "roy": ("roy", Gibbs()),
    "tobit_selection": ("tobit_selection", Gibbs()),
    "two_selections": ("two_selections", Gibbs()),
    "offsets_limits_and_bands": ("bounded", Gibbs()),
    "student": ("heckman", Gibbs(StudentErrors())),
    "student_fixed_nu": ("roy", Gibbs(StudentErrors(fixed_nu=True))),
    "mixture": ("heckman", Gibbs(MixtureErrors(size=3))),
    "dirichlet_process": ("heckman", Gibbs(DirichletErrors(size=14), augment=True)),
    "two_part_student": ("two_part", Gibbs(StudentErrors(probits=(0,)))),
    "two_part_dirichlet": ("two_part", Gibbs(DirichletErrors(size=14, probits=(0,)))),
    "auto_three_equations": ("tobit_selection", Auto()),
    "auto_two_intervals": ("ordered_outcome", Auto()),
    "auto_student": ("heckman", Auto(SystemPosterior(StudentErrors()))),
    "nuts": ("ordered", Nuts()),
    "count": ("count", Gibbs()),
    "auto_count": ("count", Auto()),
    "auto_cloglog": ("cloglog", Auto()),
    "auxiliary_mixture": ("logit", AuxiliaryMixture()),
}


def prepared_case(name, kernel):
    # The two gammas of the concentration's update both have weight only on very few rows.
    rows = 4 if isinstance(kernel.law, DirichletErrors) else 12
    data = template(name, isinstance(kernel.law, StudentErrors), rows)
    prior = proper_prior(data.layout)
    if isinstance(kernel.law, MixtureErrors):
        prior = proper_prior(data.layout, link_df=np.inf)._replace(law=mixture_prior())
    return data, prior


def mixture_prior():
    return MixturePrior(*jnp.array([1.5, 4.0, 3.0, 1.5, 1.0, 1.0]))


def check(name, kernel, **sizes):
    data, prior = prepared_case(name, kernel)
    return system_joint_check(make_key(1), kernel, data, prior, **joint_sizes(kernel) | sizes)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_kernel_keeps_the_joint_law(case):
    assert_passes(check(*CASES[case]))


@pytest.mark.long
def test_auto_keeps_the_joint_law_after_all_its_tuning():
    """The tuning is the same for every model. It takes 120 steps to set the period."""
    assert_passes(check("heckman", Auto(), warmup=120, refit=True))


def independence_z(size=1000):
    """Of the change in the parameters and their squares, from a draw of them and of the data."""
    data, prior = prepared_case("heckman", Auto())
    target = SystemPosterior()

    def draw(key):
        first, second = jax.random.split(key)
        parameters = draw_prior(first, target.law, data.layout, prior)
        simulated = draw_data(second, target.law, parameters, data)[2]
        return target.point_of(parameters, simulated, prior), simulated

    points, sets = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(make_key(1), size)))
    prior, generator = jax.device_get(prior), np.random.default_rng(0)
    # Off the prior's centre, so that a slip in the proposal's density shows.
    precision = np.linalg.inv(np.cov(points.T))
    proposal = normal_mixture(np.ones(1), points.mean(axis=0)[None] + 0.2, precision[None])
    evaluate = jax.jit(
        jax.vmap(lambda point, data: target.log_density(point, data, prior), (0, None))
    )

    def densities(data, points):
        return np.asarray(evaluate(np.resize(points, (64, 6)), data))[: len(points)], points

    ends = []
    for number, point in enumerate(points):
        density = partial(densities, item(sets, number))
        arguments = generator, proposal, density, point[None], range(63, 64), lambda _: None
        ends.append(independence.run_independent(*arguments).states.point[0])
    before, after = np.arctan(points), np.arctan(ends)
    assert np.mean(before != after) > 0.5
    changes = np.hstack([after - before, after**2 - before**2])
    return changes.mean(axis=0) / stats.sem(changes)


@pytest.mark.long
def test_batches_of_proposals_keep_the_joint_law(monkeypatch):
    z = independence_z()
    assert np.max(np.abs(z)) < critical_z(len(z))
    monkeypatch.setattr(Proposal, "log_densities", lambda self, points: np.zeros(len(points)))
    assert np.max(np.abs(independence_z(400))) > critical_z(len(z))


@dataclass(frozen=True)
class CountsEveryRow(NormalErrors):
    """A plausible slip: the outcome's variance is updated with the unselected rows too."""

    def update(self, key, layout, state, errors, active, prior):
        return super().update(key, layout, state, errors, [active[0]] * 2, prior)


@dataclass(frozen=True)
class ForgetsPriorMean(Gibbs):
    def coefficient_law(self, state, data, prior):
        precision, shift = super().coefficient_law(state, data, prior)
        return precision, shift - prior.coefficients.precision @ prior.coefficients.mean


@pytest.mark.long
@pytest.mark.parametrize("kernel", [Gibbs(CountsEveryRow()), ForgetsPriorMean()])
def test_wrong_conditional_is_caught(kernel):
    z = check("heckman", kernel).z
    assert np.max(np.abs(z)) > 2 * critical_z(len(z))


@pytest.mark.long
def test_covariance_that_never_moves_is_caught(monkeypatch):
    monkeypatch.setattr(NormalErrors, "update", lambda self, key, layout, state, *rest: state)
    found = check("tobit", Gibbs())
    assert np.max(np.abs(found.z)) < critical_z(len(found.z))  # It does keep the joint law.
    assert np.max(found.memory) == pytest.approx(1)
    with pytest.raises(AssertionError):
        assert_passes(found)


def concentration_z(counts=(3.0, 1.0, 0.0), size=50_000):
    """Of the change in one update from the exact law of the concentration given the partition."""
    law, rows, occupied = mixture_prior(), sum(counts), np.count_nonzero(counts)
    grid = np.linspace(1e-6, 40, 200_000)
    density = stats.gamma(float(law.concentration_shape), scale=1 / float(law.concentration_rate))
    density = density.pdf(grid) * grid**occupied * special.beta(grid, rows)
    before = np.random.default_rng(0).choice(grid, size, p=density / density.sum())

    def update(key, concentration):
        state = MixtureState(None, None, None, concentration, jnp.array(counts), None, None)
        prior = SystemPrior(None, None, None, law)
        return DirichletErrors(size=len(counts)).draw_weights(key, state, prior)[1]

    after = jax.jit(jax.vmap(update))(jax.random.split(make_key(1), size), before)
    changes = np.log(np.asarray(after) / before)
    return changes.mean() / stats.sem(changes)


def test_concentration_keeps_its_exact_conditional(monkeypatch):
    assert abs(concentration_z()) < critical_z(1)
    right = mixture._takes_higher_shape
    monkeypatch.setattr(
        mixture, "_takes_higher_shape", lambda u, shape, *rest: right(u, shape + 1, *rest)
    )
    assert abs(concentration_z()) > critical_z(1)


def proposal_z(size=100_000):
    """Draws weighted by a density over the proposal's own have mean one, if that is their law."""
    means = jnp.array([[0.0, 1.0, -1.0], [2.0, 0.0, 0.5]])
    precisions = jnp.stack([jnp.eye(3) + 0.5, 3 * jnp.eye(3) - 0.5])

    def draw(keys):
        proposal = normal_mixture(jnp.array([0.7, 0.3]), means, precisions)
        points = jax.vmap(proposal.draw)(keys)
        return points, jax.vmap(proposal.log_density)(points)

    points, log_densities = jax.jit(draw)(jax.random.split(make_key(1), size))
    narrow = stats.multivariate_normal(np.asarray(means[0]), 0.9 * np.linalg.inv(precisions[0]))
    weights = np.exp(narrow.logpdf(points) - np.asarray(log_densities))
    return (weights.mean() - 1) / stats.sem(weights)


def test_proposal_has_the_density_of_its_draws(monkeypatch):
    assert abs(proposal_z()) < critical_z(1)
    right = Proposal.log_density

    def without_wide_scales(self, point):
        with monkeypatch.context() as patch:
            patch.setattr("jaxsel.mcmc.proposal._SCALES", np.ones(3))
            return right(self, point)

    monkeypatch.setattr(Proposal, "log_density", without_wide_scales)
    assert abs(proposal_z()) > 2 * critical_z(1)
