"""The optimiser's coordinates, in which every design matrix is orthonormal."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxnmix.model.guards import array_module
from jaxnmix.model.likelihood import Likelihood, Params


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
    xp = array_module(predictor, target)
    used = predictor.used
    residual = xp.where(used, target - predictor.offset, 0)
    return xp.tensordot(residual, predictor.matrix, residual.ndim) / xp.maximum(used.sum(), 1)


def of(likelihood: Likelihood, white: Likelihood, params: Params) -> Any:
    """Coefficients in the optimiser's coordinates."""
    parts = []
    for name in likelihood.sizes:
        predictor = likelihood.predictors[name]
        target = predictor.matrix @ params[name] + predictor.offset
        parts.append(projected(white.predictors[name], target))
    return array_module(parts).concatenate(parts)


def _block_diagonal(blocks: list[Any]) -> Any:
    xp = array_module(blocks)
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])

    def row(i: int, block: Any) -> Any:
        zeros = np.zeros((len(block), ends[-1]), block.dtype)
        return xp.concatenate([zeros[:, : ends[i]], block, zeros[:, ends[i + 1] :]], 1)

    return xp.concatenate([row(i, block) for i, block in enumerate(blocks)])
