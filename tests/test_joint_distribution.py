"""Every kernel leaves the joint law of parameters and data invariant (Geweke, 2004)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsel.mcmc.auxiliary import AuxiliaryMixture
from jaxsel.mcmc.gibbs import Gibbs
from jaxsel.mcmc.joint_test import system_joint_test
from jaxsel.mcmc.laws.mixture import DirichletErrors, MixtureErrors, MixturePrior
from jaxsel.mcmc.laws.normal import NormalErrors
from jaxsel.mcmc.laws.student import StudentErrors
from jaxsel.mcmc.marginal import Auto, Nuts
from jaxsel.mcmc.posterior import SystemPosterior
from jaxsel.numerics.draws import make_key

from systems import critical_z, proper_prior, template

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
    "student": ("heckman", Gibbs(StudentErrors())),
    "student_fixed_nu": ("roy", Gibbs(StudentErrors(fixed_nu=True))),
    "mixture": ("heckman", Gibbs(MixtureErrors(size=3))),
    "dirichlet_process": ("heckman", Gibbs(DirichletErrors(size=14), augment=True)),
    "auto": ("heckman", Auto()),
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
    data = template(name, student=isinstance(kernel.law, StudentErrors))
    prior = proper_prior(data.layout)
    if isinstance(kernel.law, MixtureErrors):
        law = MixturePrior(*jnp.array([1.5, 4.0, 3.0, 1.5, 2.0, 3.0]))
        prior = proper_prior(data.layout, link_df=np.inf)._replace(law=law)
    return data, prior


def z_scores(name, kernel, **sizes):
    return np.asarray(system_joint_test(make_key(1), kernel, *prepared_case(name, kernel), **sizes))


@pytest.mark.parametrize("case", CASES)
def test_kernel_keeps_the_joint_law(case):
    name, kernel = CASES[case]
    sizes = {} if isinstance(kernel, Gibbs | AuxiliaryMixture) else {"chains": 600, "steps": 6}
    z = z_scores(name, kernel, **sizes)
    assert np.max(np.abs(z)) < critical_z(len(z))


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


@pytest.mark.parametrize("kernel", [Gibbs(CountsEveryRow()), ForgetsPriorMean()])
def test_wrong_conditional_is_caught(kernel):
    z = z_scores("heckman", kernel)
    assert np.max(np.abs(z)) > 2 * critical_z(len(z))
