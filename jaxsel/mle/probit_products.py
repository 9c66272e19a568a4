"""The derivatives of `numerics.probit_products.log_means`, by Louis's (1982) identity.

The gradient of a log integral is the posterior mean of its log integrand's gradient. The Hessian is
the posterior mean of that one's Hessian, plus the posterior variance of its gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxsel.numerics.arrays import namespace
from jaxsel.numerics.probit_products import Nodes, Product, adapted_rule, log_total


class Arguments(NamedTuple):
    """Something about a product's index on each row, and about its loadings in each group."""

    indices: Array
    loadings: Sequence[Array]


class Expansion(NamedTuple):
    """The log means and their derivatives.

    Attributes:
        values, scores: by group. The scores have a row for each parameter.
        hessian: of the weighted sum, as if the indices and loadings were linear in the parameters.
        slopes: for each product, the unweighted derivatives in its indices and loadings.
    """

    values: Array
    scores: Array
    hessian: Array
    slopes: list[Arguments]


def _node_sums(left: Array, right: Array) -> Array:
    return namespace(left).einsum("gij,gij->g", left, right)


class _Posterior(NamedTuple):
    """The nodes, each one's share of its group's integral, and the groups' weights."""

    variables: Sequence[Array]
    shares: Array
    weight: Array

    def seen_by(self, product: Product) -> "_Posterior":
        """Without the inner variable, if the product does not depend on it."""
        if len(product.loadings) == 2:
            return self
        return _Posterior(self.variables[:1], self.shares.sum(axis=1, keepdims=True), self.weight)


def _row_means(product: Product, terms: Array, masses: Array) -> Array:
    return _node_sums(terms, product.rows.by_row(masses))


def _mean_hessian(product: Product, jacobian: Arguments, curvature: Array, at: _Posterior) -> Array:
    masses, by_group = at.shares * at.weight[:, None, None], product.rows.sums(curvature)
    hessian = (jacobian.indices * _row_means(product, curvature, masses)) @ jacobian.indices.T
    pairs = list(zip(jacobian.loadings, at.variables, strict=True))
    for loading, variable in pairs:
        by_row = jacobian.indices * _row_means(product, curvature, masses * variable)
        cross = loading @ product.rows.sums(by_row.T)
        hessian += cross + cross.T
        for others, other in pairs:
            hessian += (loading * _node_sums(by_group, masses * variable * other)) @ others.T
    return hessian


def _gradients(
    product: Product, jacobian: Arguments, slope: Array, at: _Posterior
) -> tuple[Array, Arguments]:
    """Of the log product: in the parameters at each node, and in its arguments on average."""
    total = product.rows.sums(slope)
    gradients, means = product.rows.weighted_sums(jacobian.indices, slope), []
    for loading, variable in zip(jacobian.loadings, at.variables, strict=True):
        gradients += loading[:, :, None, None] * (total * variable)
        means.append(_node_sums(total * variable, at.shares))
    return gradients, Arguments(_row_means(product, slope, at.shares), means)


def expand_log_means(
    products: Sequence[Product], jacobians: Sequence[Arguments], weight: Array, nodes: Nodes
) -> Expansion:
    """`jacobians` are those of each product's arguments, with a row for each parameter."""
    xp, (variables, log_terms) = namespace(weight), adapted_rule(products, nodes)
    # The terms are needed twice. Those of a huge group are computed twice, so as not to be held.
    pieces = [product.pieces(variables) for product in products]
    held = [own[0][1].terms(variables) if len(own) == 1 else None for own in pieces]
    for product, terms in zip(products, held, strict=True):
        log_terms += product.rows.sums(terms[0]) if terms else product.totals(variables, 1)[0]
    values, shares = log_total(log_terms)

    gaps = hessian = xp.zeros((), weight.dtype)
    slopes = []
    for product, jacobian, parts, terms in zip(products, jacobians, pieces, held, strict=True):
        posterior, means = _Posterior(variables, shares, weight).seen_by(product), []
        for rows, piece in parts:
            _, slope, curvature = terms or piece.terms(variables)
            own = Arguments(jacobian.indices[:, rows], jacobian.loadings)
            gradients, mean = _gradients(piece, own, slope, posterior)
            gaps = gaps + gradients
            hessian = hessian + _mean_hessian(piece, own, curvature, posterior)
            means.append(mean)
        by_index, by_loading = zip(*means, strict=True)
        slopes.append(Arguments(xp.concatenate(by_index), list(xp.asarray(by_loading).sum(axis=0))))

    scores = xp.einsum("pgij,gij->pg", gaps, shares)
    gaps -= scores[:, :, None, None]
    gaps *= xp.sqrt(shares * weight[:, None, None])
    gaps = gaps.reshape(len(gaps), -1)
    return Expansion(values, scores, hessian + gaps @ gaps.T, slopes)
