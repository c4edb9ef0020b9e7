"""The optimiser's coordinates, in which every design matrix is orthonormal."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxnmix.model.guards import is_traced
from jaxnmix.model.likelihood import Likelihood


def whitened(likelihood: Likelihood) -> Likelihood:
    """The same likelihood as a function of the optimiser's coordinates."""
    predictors = {
        name: predictor.in_basis(likelihood.bases[name].effective)
        if name in likelihood.bases
        else predictor
        for name, predictor in likelihood.predictors.items()
    }
    return replace(likelihood, predictors=predictors)


def effective_directions(likelihood: Likelihood) -> Float[np.ndarray, "coefficients rank"]:
    """The matrix that turns the optimiser's coordinates into coefficients."""
    return _block_diagonal([likelihood.bases[name].effective for name in likelihood.sizes])


def aliased_directions(likelihood: Likelihood) -> Float[np.ndarray, "coefficients nullity"]:
    return _block_diagonal([likelihood.bases[name].aliased for name in likelihood.sizes])


def projected(predictor: Any, target: Any) -> Any:
    """The coordinates at which a whitened predictor comes nearest to these link-scale values."""
    xp = jnp if is_traced(predictor, target) else np
    used = predictor.used
    residual = xp.where(used, target - predictor.offset, 0)
    return xp.tensordot(residual, predictor.matrix, residual.ndim) / xp.maximum(used.sum(), 1)


def _block_diagonal(blocks: list[Any]) -> Any:
    xp = jnp if is_traced(blocks) else np
    widths = np.cumsum([0, *(block.shape[1] for block in blocks)])
    rows = [
        xp.pad(block, ((0, 0), (widths[i], widths[-1] - widths[i + 1])))
        for i, block in enumerate(blocks)
    ]
    return xp.concatenate(rows)
