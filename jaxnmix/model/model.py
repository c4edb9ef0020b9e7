"""The specification of a model, which holds no data."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from jaxnmix.core.parameters import Parameter
from jaxnmix.core.protocols import Protocol
from jaxnmix.core.structure import Structure
from jaxnmix.data.counts import Counts
from jaxnmix.data.design import check_formula
from jaxnmix.errors import InputError
from jaxnmix.model.bounds import bound_engine
from jaxnmix.model.likelihood import Likelihood, Params
from jaxnmix.model.options import structure_of, unused
from jaxnmix.model.problem import Specification, prepare

_CONSTANT = "~ 1"
_FORMULAS = ("lam", "gamma", "omega", "p", "iota", "phi")


class _Fixed(Mapping[str, float]):
    """A dict that cannot change, so that a Model can be hashed."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A mixture, a dynamics and a protocol, with one formula for each process.

    Args:
        lam: Mean abundance at the study's first time, on the log scale.
        gamma: Recruitment or growth, on the log scale.
        omega: Survival on the logit scale, or equilibrium abundance on the log scale.
        p: Detection, on the logit scale.
        iota: A formula turns on immigration, on the log scale.
        phi: A formula turns on temporary emigration, with availability on the logit scale.
        mixture: "poisson", "negbin" or "zip".
        dynamics: "closed", "constant", "autoreg", "power", "survivor", "notrend", "reshuffle",
            "stacked", "trend", "ricker" or "gompertz".
        gains: "poisson" or "negbin".
        protocol: "count", "presence", "removal", "double", "dependent_double", "capture", or a
            `Capture`, `Removal`, `Distance` or `CustomProtocol`.
        fix: Natural-scale values of parameters that are not estimated, such as `{"omega": 1}`.

    Examples:
        >>> nm.Model(lam="~ elev", p="~ wind", mixture="negbin")
        Model(lam='~ elev', p='~ wind', mixture='negbin')
    """

    lam: str = _CONSTANT
    gamma: str = _CONSTANT
    omega: str = _CONSTANT
    p: str = _CONSTANT
    iota: str | None = None
    phi: str | None = None
    mixture: str = "poisson"
    dynamics: str = "constant"
    gains: str = "poisson"
    protocol: str | Protocol = "count"
    fix: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        structure = _structure(self)
        parameters = {parameter.name: parameter for parameter in structure.parameters}
        formulas = _written(self, structure)
        for name, formula in formulas.items():
            check_formula(name, formula)
            if name not in parameters and not _is_constant(formula):
                raise unused(name, structure)
        if not isinstance(self.fix, Mapping | None):
            raise InputError(f"fix must be a dict such as {{'omega': 1}}, not {self.fix!r}.")
        fixed = {}
        for name, value in (self.fix or {}).items():
            if name not in parameters:
                raise unused(name, structure)
            if not _is_constant(formulas.get(name, _CONSTANT)):
                raise InputError(f"{name} is both fixed and given a formula. Remove one of them.")
            fixed[name] = _fixed_value(parameters[name], value)
        object.__setattr__(self, "mixture", structure.mixture.name)
        object.__setattr__(self, "fix", _Fixed(fixed) if fixed else None)

    def replace(self, **changes: Any) -> "Model":
        """The same model with some fields changed.

        Args:
            **changes: New values for any arguments of `Model`.

        Returns:
            A new model.

        Examples:
            >>> model.replace(dynamics="closed")
            Model(lam='~ elev', p='~ wind', dynamics='closed')
        """
        return replace(self, **changes)

    def bind(
        self,
        counts: Counts,
        *,
        K: int | None = None,
        near: Params | None = None,
        integration: str | None = None,
    ) -> Likelihood:
        """The log-likelihood of these counts, as a pure JAX function of link-scale parameters.

        Args:
            counts: The counts, with the covariates that the formulas name.
            K: Sums run over N = 0…K, and nothing checks the mass beyond it. Give this or `near`,
                unless the likelihood has a closed form.
            near: In place of K, parameters whose neighbourhood the range of N must suit.
            integration: "quadrature" or "laplace", for random effects. The default is as in `fit`.

        Returns:
            A `Likelihood`, to call with a dict of coefficients.

        Examples:
            >>> model.bind(counts, K=60).sizes
            {'lam': 2, 'gamma': 1, 'omega': 1, 'p': 2}
        """
        # A compiled program cannot add nodes, so it starts with more than a fit does.
        problem = prepare(specification(self), counts).integrated_by(integration, rung=2)
        likelihood = replace(problem.likelihood, engine=bound_engine(problem.likelihood, K, near))
        problem.issue_warnings()
        return likelihood

    def __repr__(self) -> str:
        changed = [f for f in fields(self) if getattr(self, f.name) != f.default]
        return f"Model({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in changed)})"


def specification(model: Model) -> Specification:
    """What the lower layers need of a model."""
    if not isinstance(model, Model):
        raise InputError(f"The model must be a Model, not a {type(model).__name__}.")
    structure, fixed = _structure(model), dict(model.fix or {})
    written = _written(model, structure)
    free = [parameter for parameter in structure.parameters if parameter.name not in fixed]
    formulas = {parameter.name: written.get(parameter.name, _CONSTANT) for parameter in free}
    return Specification(structure, formulas, fixed)


def options_of(model: Model) -> dict[str, Any]:
    """The arguments of a model, with those of its protocol."""
    return vars(_structure(model).protocol) | vars(model)


def with_options(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with some of those changed."""
    own = {name: value for name, value in changes.items() if name in vars(model)}
    if others := {name: value for name, value in changes.items() if name not in own}:
        own["protocol"] = replace(_structure(model).protocol, **others)
    return replace(model, **own)


def _structure(model: Model) -> Structure:
    optional = (model.iota is not None, model.phi is not None)
    return structure_of(model.mixture, model.dynamics, model.gains, model.protocol, *optional)


def _written(model: Model, structure: Structure) -> dict[str, str]:
    formulas = {name: getattr(model, name) for name in _FORMULAS}
    on = {n: f for n, f in formulas.items() if f is not None or n not in ("iota", "phi")}
    return on | structure.protocol.formulas


def _is_constant(formula: str) -> bool:
    return "".join(formula.split()) in ("~1", "1")


def _fixed_value(parameter: Parameter, value: Any) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"fix needs a finite number for {parameter.name}, not {value!r}.")
    if problem := parameter.range_fault(float(value), float(value)):
        raise InputError(f"{parameter.name} is fixed at {value}, but {problem}.")
    return float(value)
