"""Every public name. The package imports this module when one of them is first used."""

from jaxnmix.cache import enable_cache
from jaxnmix.core.protocols.capture import Capture
from jaxnmix.core.protocols.custom import CustomProtocol
from jaxnmix.core.protocols.distance import Distance
from jaxnmix.core.protocols.multinomial import Removal
from jaxnmix.data.counts import Counts
from jaxnmix.data.files.read import read_captures, read_counts, read_distances, read_species
from jaxnmix.data.grids import read_grid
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
from jaxnmix.estimation.pure import PureFit, pure_fit
from jaxnmix.inference.simulation import simulate
from jaxnmix.model.likelihood import Likelihood
from jaxnmix.model.model import Model
from jaxnmix.model.pure import log_likelihood
from jaxnmix.results import plots
from jaxnmix.results.candidates import average, compare, cross_validate, fit_all
from jaxnmix.results.fit import Fit, fit, load
from jaxnmix.results.hypotheses import closure_test, likelihood_ratio_test
from jaxnmix.results.planning import power
from jaxnmix.results.rasters import write_grid
from jaxnmix.results.report.document import report
from jaxnmix.results.samples import sample

__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "Capture",
    "CollinearityWarning",
    "ConvergenceWarning",
    "Counts",
    "CustomProtocol",
    "DataWarning",
    "Distance",
    "Fit",
    "IdentifiabilityWarning",
    "InputError",
    "JaxnmixWarning",
    "Likelihood",
    "Model",
    "PureFit",
    "Removal",
    "SingularHessianWarning",
    "TruncationWarning",
    "average",
    "closure_test",
    "compare",
    "cross_validate",
    "enable_cache",
    "fit",
    "fit_all",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "plots",
    "power",
    "pure_fit",
    "read_captures",
    "read_counts",
    "read_distances",
    "read_grid",
    "read_species",
    "report",
    "sample",
    "simulate",
    "write_grid",
]
