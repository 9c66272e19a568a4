"""Small systems and proper priors for tests of the engines."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsel.latent.counts import Count
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.layout import system_data
from jaxsel.latent.links import Gumbel, Logistic
from jaxsel.latent.responses import Binary, Censored, CensoredByRow, Continuous, Interval, Ordered
from jaxsel.latent.system import Equation, Layout
from jaxsel.mcmc.marginal import Auto, Nuts
from jaxsel.mcmc.prior import NormalPrior, NuPrior, RegressionPrior, SystemPrior


def equation(rule, links=(), observed_if=(), observed_unless=()):
    return Equation(rule, 2, observed_if, observed_unless, links)


SELECTION = equation(Binary())
EQUATIONS = {
    "probit": (SELECTION,),
    "ordered": (equation(Ordered(4)),),
    "tobit": (equation(Censored(-0.5, 1.0)),),
    "heckman": (SELECTION, equation(Continuous(), (0,), (0,))),
    "count": (SELECTION, equation(Count(), (0,), (0,))),
    "logit": (equation(Logistic()),),
    "cloglog": (equation(Gumbel()),),
    "two_part": (SELECTION, equation(Continuous(), (), (0,))),
    "treatment": (SELECTION, equation(Continuous(), (0,))),
    "binary_outcome": (SELECTION, equation(Binary(), (0,), (0,))),
    "ordered_outcome": (SELECTION, equation(Ordered(3), (0,), (0,))),
    "roy": (
        SELECTION,
        equation(Continuous(), (0,), (0,)),
        equation(Continuous(), (0,), (), (0,)),
    ),
    "tobit_selection": (
        equation(Continuous()),
        equation(Censored(0.0), (0,)),
        equation(Continuous(), (0, 1), (1,)),
    ),
    "bounded": (
        SELECTION,
        equation(CensoredByRow(True, True), (0,)),
        equation(Interval((-np.inf, -1.0, 0.5, 1.5, np.inf)), (0, 1), (0,)),
    ),
    "two_selections": (
        SELECTION,
        equation(Binary(), (0,)),
        equation(Continuous(), (0, 1), (0,)),
        equation(Ordered(3), (0, 1, 2), (1,)),
    ),
}


def template(name, student=False, rows=12):
    layout = Layout(
        EQUATIONS[name], Student() if student else Normal(), independent=name == "two_part"
    )
    covariates = np.random.default_rng(0).normal(size=(len(layout), rows))
    designs = [jnp.array([np.ones(rows), x]) for x in covariates]
    values = [jnp.ones(rows)] * len(layout)
    if name != "bounded":
        return system_data(layout, designs, values)
    offsets = [jnp.asarray(0.5 + x) for x in covariates[:, ::-1]]
    lower = jnp.resize(jnp.array([-np.inf, -0.5, 0.3]), rows)
    upper = jnp.resize(jnp.array([0.8, np.inf]), rows)
    return system_data(layout, designs, values, None, offsets, [None, (lower, upper), None])


def proper_prior(layout, link_df=6.0):
    """Off-centre and correlated, so that a dropped prior term shows."""
    size, gaps = layout.coefficient_count, sum(e.rule.free_cutpoints for e in layout.equations)
    regressions = tuple(
        RegressionPrior(
            jnp.array(4.0),
            jnp.array(3.0),
            jnp.full(len(e.links), 0.3),
            2 * jnp.eye(len(e.links)) + 0.3,
            jnp.array(link_df),
        )
        for e in layout.equations
    )
    return SystemPrior(
        NormalPrior(jnp.linspace(0.3, -0.2, size), 2 * jnp.eye(size) + 0.2),
        regressions,
        NormalPrior(jnp.full(gaps, -0.3), 4 * jnp.eye(gaps)),
        NuPrior(jnp.array(2.0), jnp.array(2.0), jnp.array(0.5))
        if layout.law == Student()
        else None,
    )


def critical_z(count, level=1e-3):
    """The Bonferroni bound that `count` standard normals all stay under with chance 1 - level."""
    return stats.norm.isf(level / (2 * count))


#: The most that a chain's last value may be correlated with its first. What never moves has 1.
MOST_MEMORY = 0.9


def joint_sizes(kernel):
    """A few steps of warm-up set a step size. Other kernels keep the defaults."""
    if isinstance(kernel, Auto | Nuts):
        return {"chains": 500, "steps": 4, "warmup": 6}
    return {}


def assert_passes(check):
    """The kernel keeps the joint law, and all that it samples forgets its start."""
    assert np.max(np.abs(check.z)) < critical_z(len(check.z))
    assert np.max(check.memory) < MOST_MEMORY


def assert_lowers_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(name.startswith("cu") or name == "Sharding" for name in calls), calls
    assert "stablehlo.while" in text and not re.search(
        r"stablehlo\.(send|recv|infeed|outfeed)", text
    )
