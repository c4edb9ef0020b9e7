"""The exact likelihood at any abundance, from a window of N around each site's posterior.

`timeline` lays a site out as single steps, `saddle` finds where its posterior lies, `frames` puts
nodes there, and `spectral` carries probability between them. Since every summand is smooth in N,
every h-th term gives the whole sum to rounding, and the cost does not grow with N.
"""

from jaxnmix.core.windows.engine import Windows, plan_windows

__all__ = ["Windows", "plan_windows"]
