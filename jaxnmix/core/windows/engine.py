"""The engine, and its choice of the number of nodes, which is fixed before compiling."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnmix.core.compiling import LazyProgram
from jaxnmix.core.engines import (
    Derivatives,
    Engine,
    Evaluation,
    Posterior,
    RangeCheck,
    for_each_site,
    hessian_products,
    rounding_of_large_sums,
)
from jaxnmix.core.logscale import LOG_ZERO
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.windows import forward, sampling
from jaxnmix.core.windows.chains import ComponentChains, count_steps, steps_per_unit
from jaxnmix.core.windows.forward import Resolution
from jaxnmix.core.windows.placement import LocationAndScale, place
from jaxnmix.core.windows.posterior import state_posterior

# The depth after three widenings. What is wrong then is not the windows' size.
_MOST_DEPTH = 120
# Room for the parameters to move, and for the coarser pass that estimates the error.
_SAFETY_FACTOR = 1.4


@dataclass(frozen=True)
class Windows(Engine):
    """Sums over windows of N, which follow the parameters. Only their sizes are fixed."""

    sqrt_nodes: int = 10  # a window of N has the square of this many nodes
    gain_nodes: int = 100  # for negative binomial gains alone
    depth: float = 36.0  # a window leaves out about exp(-depth) of the posterior
    # The most single steps that a site takes. None allows for the longest gap in every period.
    steps: int | None = None

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.sqrt_nodes, self.gain_nodes, self.depth)

    @property
    def posterior_resolution(self) -> Resolution:
        """Finer, since posteriors are computed once, and their quantiles lie between nodes."""
        return Resolution(max(self.sqrt_nodes, 20), max(self.gain_nodes, 400), self.depth)

    def evaluate(self, structure: Structure, values: Values, survey: Survey) -> Evaluation:
        return forward.evaluate(structure, values, survey, self.resolution, self.steps)

    def derivatives(
        self, structure: Structure, values: Values, survey: Survey, directions: Values
    ) -> Derivatives:
        """The placement and the check have no derivatives, and trace sooner outside of them."""
        values = for_each_site(values, directions)
        placement = place(ComponentChains.of(structure, values, survey, self.steps))

        def total(at: Values) -> tuple[Array, Any]:
            found = forward.on_windows(
                structure, at, survey, self.resolution, self.steps, placement
            )
            return found[0].sum(), found

        gradient, products, (loglik, work) = hessian_products(
            jax.grad(total, has_aux=True), values, directions
        )
        inaccurate = forward.is_inaccurate(survey, self.resolution, placement, loglik, *work)
        return Derivatives(loglik, gradient, products, RangeCheck.unbounded((loglik, inaccurate)))

    def posterior(self, structure: Structure, values: Values, survey: Survey) -> Posterior:
        """Each node stands for the whole numbers around it. The mass is NaN where inaccurate."""
        return state_posterior(structure, values, survey, self.posterior_resolution, self.steps)

    def forward_filter(self, structure: Structure, values: Values, survey: Survey) -> Any:
        resolution = self.posterior_resolution
        return sampling.forward_filter(structure, values, survey, resolution, self.steps)

    def sample_backward(
        self, rng: np.random.Generator, filtered: Any, draws: int
    ) -> Float[np.ndarray, "draws sites periods"]:
        return sampling.sample_backward(rng, filtered, draws)

    def widened(
        self,
        structure: Structure,
        values: Values,
        survey: Survey,
        check: RangeCheck,
        ceiling: int | None,
    ) -> "Windows | None":
        if not check.finite.all():
            return None
        # If the parameters have moved to where more nodes are needed, that alone may be the cure.
        planned = plan_windows(structure, values, survey)
        sqrt_nodes = max(self.sqrt_nodes, planned.sqrt_nodes)
        gain_nodes = max(self.gain_nodes, planned.gain_nodes)
        if (wider := Windows(sqrt_nodes, gain_nodes, self.depth, self.steps)) != self:
            return wider
        if self.depth > _MOST_DEPTH:
            return None
        return Windows(_round_up(2 * sqrt_nodes), 2 * gain_nodes, 1.5 * self.depth, self.steps)

    def hessian_rounding(self, abundance: Float[Array, "sites periods"]) -> Any:
        return rounding_of_large_sums(abundance)

    def work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return self._work(structure, survey, self.resolution)

    def posterior_work(self, structure: Structure, values: Values, survey: Survey) -> int:
        return self._work(structure, survey, self.posterior_resolution)

    def _work(self, structure: Structure, survey: Survey, resolution: Resolution) -> int:
        """How many numbers a forward pass holds for one site."""
        root, (_, periods, cells) = resolution.sqrt_nodes, survey.y.shape
        nodes, steps = root**2, count_steps(structure, survey, self.steps)
        dynamics, chains = structure.dynamics, 2 if structure.mixture.name == "zip" else 1
        unfactored = dynamics.parents != "none" and (structure.negbin_gains or not dynamics.linear)
        step = nodes * (nodes + 2 * root if unfactored else 4 * root)
        if structure.negbin_gains:
            step += resolution.gain_nodes * nodes * (2 if unfactored else 1)
        cells += 4 * root * structure.shares_available
        return chains * (steps * step + max(steps + 1, periods) * nodes * cells)


def plan_windows(structure: Structure, values: Values, survey: Survey) -> Windows:
    """Windows that suit these counts near these parameters. The arrays must be concrete."""
    lengths = 1 if structure.poisson_arrivals else np.asarray(survey.gaps)
    steps = int((np.asarray(survey.moves) * lengths).sum(1).max()) * steps_per_unit(structure)
    windows = Windows(steps=steps)
    if structure.poisson_arrivals and structure.mixture.name != "negbin":
        # N is then never more skewed than a Poisson count, which the default sizes suit.
        return windows
    if structure.negbin_gains and structure.dynamics.parents != "none":
        # Such gains pass on a heavier tail than the placement allows for.
        windows = Windows(12, 120, 1.5 * windows.depth, steps)
    marginals, placed = jax.tree.map(
        np.asarray, _marginals_program(structure, steps)(values, survey)
    )
    # Sites with no counts add nothing, however wide their N may be.
    used = placed & np.resize(~np.isnan(survey.y).all((1, 2)), len(placed))
    abundance = jax.tree.map(lambda part: part[used], marginals[0])
    predicted, gains = jax.tree.map(lambda part: part[used, 1:], marginals[1:])
    if structure.negbin_gains and steps:
        gain_nodes = max(_sqrt_nodes(gains, windows.depth) ** 2, windows.gain_nodes)
        windows = dataclasses.replace(windows, gain_nodes=gain_nodes)
    sqrt_nodes = max(_sqrt_nodes(marginal, windows.depth) for marginal in (abundance, predicted))
    return dataclasses.replace(windows, sqrt_nodes=max(sqrt_nodes, windows.sqrt_nodes))


@functools.lru_cache(maxsize=8)
def _marginals_program(structure: Structure, steps: int) -> LazyProgram:
    return LazyProgram(
        functools.partial(_marginals, structure, steps), (_marginals, structure, steps)
    )


def _marginals(
    structure: Structure, steps: int, values: Values, survey: Survey
) -> tuple[tuple[LocationAndScale, LocationAndScale, LocationAndScale], Bool[Array, " chains"]]:
    chain = ComponentChains.of(structure, values, survey, steps)
    _, abundance, predicted, gains, converged, _ = place(chain)
    return (abundance, predicted, gains), converged & (chain.constant.log > LOG_ZERO / 2)


def _sqrt_nodes(marginal: LocationAndScale, depth: float) -> int:
    """The root of the number of nodes that resolves a negative binomial with the same moments.

    By Poisson's summation formula, a stride h errs by the characteristic function at θ = 2π/h. For
    size k and variance (1 + d) times the mean, its modulus is (1 + 4d (1 + d) sin²(θ/2))^(-k/2),
    which falls slowly if there is mass near 0.
    """
    with np.errstate(all="ignore"):
        d = np.maximum(marginal.variance / np.maximum(marginal.excess, 0.05) - 1, 1e-9)
        size = marginal.variance / (d * (1 + d))
        sine = np.sqrt(np.expm1(1.5 * depth / size) / (4 * d * (1 + d)))
        stride = np.maximum(np.floor(np.pi / np.arcsin(np.minimum(sine, 1)) / 1.5), 1)
        nodes = marginal.width(depth) / stride
    # A Poisson count peaks at 95 nodes, just before a stride of 2 resolves it.
    needed = float(np.max(nodes, where=np.isfinite(nodes), initial=0))
    return _round_up(math.sqrt(needed * (_SAFETY_FACTOR if needed > 100 else 1)))


def _round_up(size: float) -> int:
    """To 10, 12, 14, 16, 20, 24, …, so that similar problems share compiled programs."""
    if size <= 10:
        return 10
    step = 2 ** (int(math.log2(size)) - 2)
    return step * math.ceil(size / step)
