"""No program holds a batched LAPACK call on CPU, where two at once can wait on each other.

conftest.py checks every program that any test compiles. Here the estimators are also lowered for
the worst case: wide models, vmapped over replications.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsel as js
from jaxsel.numerics import lapack, linalg
from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.running.study import Study

from lowering import batched_lapack_calls

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(2, 3, 6, 9))
MATRICES, RIGHT = ROOTS @ ROOTS.swapaxes(-1, -2), RNG.normal(size=(2, 3, 6))


def test_the_check_sees_a_batch():
    def calls(matrices):
        return batched_lapack_calls(jax.jit(jnp.linalg.cholesky).lower(matrices).as_text())

    assert calls(MATRICES) and not calls(MATRICES[0, 0])
    with pytest.raises(AssertionError, match="can deadlock"):
        jnp.linalg.cholesky(MATRICES)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_nested_batches_agree_with_numpy(axes):
    def solutions(matrix, right):
        values, vectors = lapack.eigh(matrix)
        by_factor = linalg.solve_factored(linalg.cholesky(matrix), right)
        return by_factor, linalg.solve(matrix, right), vectors @ (right @ vectors / values)

    matrices = MATRICES if axes[0] == 0 else MATRICES[:, 0]
    right = RIGHT if axes[1] == 0 else RIGHT[:, 0]
    found = jax.jit(jax.vmap(jax.vmap(solutions, axes)))(matrices, right)
    expected = np.linalg.solve(matrices.reshape(2, -1, 6, 6), right.reshape(2, -1, 6, 1))[..., 0]
    for solution in found:
        np.testing.assert_allclose(solution, expected, rtol=1e-9)


def test_derivatives_agree_with_those_of_jax():
    def total(cholesky, solve_factored, solve, root, right):
        matrix = root @ root.T
        factor = cholesky(matrix)
        return jnp.sum(solve_factored(factor, right) ** 2 + factor + solve(matrix + factor, right))

    def hessian(*functions):
        return jax.jit(jax.hessian(lambda *x: total(*functions, *x), (0, 1)))(
            ROOTS[0, 0], RIGHT[0, 0]
        )

    ours = hessian(linalg.cholesky, linalg.solve_factored, linalg.solve)
    theirs = hessian(
        jnp.linalg.cholesky, lambda f, b: jax.scipy.linalg.cho_solve((f, True), b), jnp.linalg.solve
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10), ours, theirs)


def estimators(columns):
    x = " + ".join(f"x{k}" for k in range(1, columns))
    heckman = {"outcome": f"y ~ {x}", "selection": f"s ~ {x} + x0"}
    hierarchical = {"model": "Hierarchical", "formula": f"y ~ {x}", "group": "g"}
    five = [f"z{k} ~ {x}" for k in range(5)]
    return {
        "ml": heckman | {"start": "search", "cov": "opg", "tests": ["lr"]},
        "twostep": heckman | {"method": "twostep"},
        "auto": heckman | {"method": "bayes"},
        "nuts": {"model": "Probit", "formula": f"s ~ {x}", "method": "nuts"},
        "mixture": heckman | {"method": "bayes", "errors": js.Mixture(2).to_dict()},
        "five equations": {"model": "SUR", "formulas": five, "method": "bayes"},
        "smooth": heckman | {"outcome": f"y ~ {x} + s(x0)", "method": "bayes"},
        "logit": {"model": "Logit", "formula": f"s ~ {x}", "method": "auxiliary_mixture"},
        "conjugate": {"model": "Linear", "formula": f"y ~ {x}", "method": "bayes"},
        "hierarchical ml": hierarchical,
        "hierarchical": hierarchical | {"method": "bayes"},
        "choice": {"model": "MultinomialProbit", "formula": f"g ~ {x}", "levels": [0, 1, 2, 3, 4]}
        | {"method": "bayes"},
    }


@pytest.mark.long
@pytest.mark.parametrize("columns", [5, 60])
@pytest.mark.parametrize("name", estimators(5))
def test_no_estimator_batches_lapack(name, columns):
    names = ["y", "s", "g", *(f"z{k}" for k in range(5)), *(f"x{k}" for k in range(columns))]
    config = parse_config({"estimators": {name: estimators(columns)[name]}})
    study = Study(config, lambda key, cell: dict.fromkeys(names, jnp.zeros(200)))
    batch = np.int32(0), np.int32(0), np.arange(2), dict.fromkeys(names, np.zeros((2, 200)))
    vmapped = study.estimator_program(name, "gpu")
    text = jax.jit(vmapped).lower(*batch).as_text()
    assert "lapack_" in text and not batched_lapack_calls(text)
