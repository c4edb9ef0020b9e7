"""The two published approximations, as changes to a likelihood."""

from dataclasses import replace

from jaxnmix.core.parameters import Values
from jaxnmix.errors import JaxnmixWarning
from jaxnmix.model.likelihood import Likelihood


def approximated(likelihood: Likelihood, method: str) -> Likelihood:
    """The likelihood that this method maximises."""
    if method == "asymptotic":
        from jaxnmix.core.asymptotic import approximate

        return replace(likelihood, structure=approximate(likelihood.structure))
    if method == "mvn":
        from jaxnmix.core import mvn

        mvn.check(likelihood.structure)
        return replace(likelihood, engine=mvn.Normal())
    return likelihood


def approximation_warnings(
    likelihood: Likelihood, values: Values, method: str
) -> list[JaxnmixWarning]:
    """Where the method is known to be poor, at these link-scale NumPy values."""
    return []
