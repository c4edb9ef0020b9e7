"""The rule that integrates the effects out, and its nodes."""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxnmix.errors import InputError, suggest
from jaxnmix.model.effects.layout import Effects

INTEGRATIONS = ("quadrature", "laplace")

# Nodes for each effect, by the number of effects in a cluster. A fit goes up until two agree.
_NODES = {1: (9, 15, 25, 41, 65, 101), 2: (5, 9, 15, 25, 35), 3: (5, 9, 13, 17)}
# With more effects than this in a cluster, quadrature is too slow to be the default.
_MOST_BY_DEFAULT = 2
# Two rules agree if their values are this near: with one effect in a cluster, and with more. Beyond
# this many clusters that grows as the root of their number, as a standard error's worth does.
_AGREEMENT, _CLUSTERS = (1e-4, 1e-3), 200


def with_rule(effects: Effects, integration: str | None, rung: int = 0) -> Effects:
    """With the nodes for the user's `integration`, at this place in the list of their numbers."""
    if integration is not None and integration not in INTEGRATIONS:
        raise InputError(
            f"There is no integration {integration!r}. {suggest(integration, INTEGRATIONS)}"
        )
    if not effects.terms:
        return effects
    applies = not effects.shared and effects.own in _NODES
    applies &= not any(term.correlation for term in effects.terms)
    if integration == "quadrature" and not applies:
        raise InputError(
            "Quadrature needs all of the effects to lie within one grouping of whole sites, with "
            f"at most {max(_NODES)} to a group. Crossed groups, effects of periods, smooths, gp "
            "and ar1 do not. Use integration='laplace', or leave it out."
        )
    if integration is None and applies and effects.own <= _MOST_BY_DEFAULT:
        integration = "quadrature"
    return replace(effects, nodes=_NODES[effects.own][rung] if integration == "quadrature" else 1)


def integration_of(effects: Effects) -> str | None:
    return INTEGRATIONS[effects.nodes == 1] if effects.terms else None


def with_more_nodes(effects: Effects) -> tuple[Effects, bool]:
    """The next rule, and whether it serves only as a check."""
    choices = _NODES[effects.own]
    nodes = next((count for count in choices if count > effects.nodes), choices[-1])
    return replace(effects, nodes=nodes), nodes == choices[-1]


def tolerance_of(effects: Effects) -> float:
    return _AGREEMENT[effects.own > 1] * max(effects.clusters / _CLUSTERS, 1) ** 0.5


def gauss_hermite(
    nodes: int, dimensions: int
) -> tuple[Float[np.ndarray, "points dimensions"], Float[np.ndarray, " points"]]:
    """Points z and log weights, so that ∫ exp f(z) dz/(2π)^(d/2) ≈ Σ exp(f(z) + log weight)."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    grid = np.array(list(itertools.product(range(nodes), repeat=dimensions)), int)
    return points[grid], log_weights[grid].sum(1)
