"""Exact, fast N-mixture models for repeated counts, on JAX."""

from jaxnmix.core.capture import Capture
from jaxnmix.core.custom import CustomProtocol
from jaxnmix.core.multinomial import Removal
from jaxnmix.data.counts import Counts
from jaxnmix.data.files.read import read_captures, read_counts
from jaxnmix.errors import (
    ApproximationWarning,
    BoundaryWarning,
    CollinearityWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    JaxnmixWarning,
    SingularHessianWarning,
    TruncationWarning,
)
from jaxnmix.model.likelihood import Likelihood
from jaxnmix.model.model import Model
from jaxnmix.model.pure import log_likelihood
from jaxnmix.results.fit import Fit, fit

__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "Capture",
    "CollinearityWarning",
    "ConvergenceWarning",
    "Counts",
    "CustomProtocol",
    "DataWarning",
    "Fit",
    "IdentifiabilityWarning",
    "InputError",
    "JaxnmixWarning",
    "Likelihood",
    "Model",
    "Removal",
    "SingularHessianWarning",
    "TruncationWarning",
    "fit",
    "log_likelihood",
    "read_captures",
    "read_counts",
]
