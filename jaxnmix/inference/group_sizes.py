"""The mean size of the groups that a distance survey detected (Buckland et al. 2001)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnmix.errors import DataWarning, warn

ByGroup = Float[np.ndarray, " groups"]

# A stratum or period with fewer groups than this takes the mean size of them all.
_FEWEST = 10


class MeanSize(NamedTuple):
    mean: float
    cv: float
    is_pooled: bool = False


class Groups(NamedTuple):
    """Each detected group whose size is known."""

    site: Int[np.ndarray, " groups"]
    period: Int[np.ndarray, " groups"]
    size: ByGroup
    # The fitted chance of detection at its distance.
    g: ByGroup

    def mean_size(self, own: Bool[np.ndarray, " groups"], size_bias: bool) -> MeanSize:
        """That of some of the groups, or of all if those are too few."""
        is_pooled = bool(own.sum() < _FEWEST)
        size, g = self.size[own | is_pooled], self.g[own | is_pooled]
        if size_bias and (line := _regression(size, g)) is not None:
            mean = np.exp(line.at_one + line.variance / 2)
            cv = np.sqrt((1 + line.variance / 2) * line.variance / len(size))
            return MeanSize(mean, cv, is_pooled)
        sd = size.std(ddof=1) if len(size) > 1 else np.nan
        return MeanSize(size.mean(), sd / size.mean() / np.sqrt(len(size)), is_pooled)

    def warn_of_bias(self) -> None:
        """By a one-sided test, at 5%, of whether size rises as detection falls."""
        from scipy.special import stdtr

        if (line := _regression(self.size, self.g)) is None:
            return
        if (pvalue := stdtr(len(self.size) - 2, line.t)) < 0.05:
            warn(
                DataWarning(
                    f"The groups seen far off are the larger ones (p = {pvalue:.2g}), so their "
                    f"mean size, {self.size.mean():.3g}, overstates the number of animals. "
                    "Give size_bias=True to use the size expected at distance 0, "
                    f"{np.exp(line.at_one + line.variance / 2):.3g}."
                )
            )


class _Line(NamedTuple):
    # The expected log size where g = 1, and the variance of a new group's log size about it.
    at_one: float
    variance: float
    # The slope over its standard error.
    t: float


def _regression(size: ByGroup, g: ByGroup) -> _Line | None:
    """Least squares of log size on g, or None if either does not vary."""
    n, z, x = len(size), np.log(size), g - g.mean()
    if n < 3 or np.ptp(g) < 1e-6 or not np.ptp(z):
        return None
    slope = x @ z / (x @ x)
    residual = np.sum((z - z.mean() - slope * x) ** 2) / (n - 2) + 1e-300
    variance = residual * (1 + 1 / n + (1 - g.mean()) ** 2 / (x @ x))
    return _Line(z.mean() + slope * (1 - g.mean()), variance, slope / np.sqrt(residual / (x @ x)))
