"""The exact likelihood at any abundance, by the forward algorithm on a window of N at each time.

The model is a hidden Markov model with state N. Given the counts, N lies in a range a few √N wide,
where the summands are smooth. So about a hundred evenly spaced nodes give each sum over N to
rounding, and the cost does not grow with N. In order:

1. `chains.py` writes each site as a chain of single steps, each of them binomial survival plus
   gains, with counts at some of the times between.
2. `saddlepoint.py` finds the saddlepoint of the chain's likelihood by Newton's method. That gives
   the approximate posterior mean and variance of each Nₜ, and an exponential tilt of each step
   under which the counts are typical. In `placement.py` a window spans Bernstein's tail bounds
   about that mean, and Σₙ f(n) becomes the trapezoidal rule h Σⱼ f(a + jh). The saddlepoint only
   places the nodes and chooses the tilts: it is not used as an approximation to the likelihood.
3. `fourier.py` predicts N on one window from N on the window before, by Fourier inversion of the
   tilted step's probability generating function.
4. `forward.py` runs the scaled forward algorithm with that prediction. A second pass, on narrower
   and coarser windows, estimates the error.
5. `posterior.py` gets P(Nₜ | counts) as a gradient of the log-likelihood, and `sampling.py` draws
   paths of N by forward filtering and backward sampling.

`engine.py` chooses the number of nodes, and raises it where the error is too large.
`emissions.py` gives the counts' probabilities on a window, and `availability.py` those under
temporary emigration.
"""

from jaxnmix.core.windows.engine import Windows, plan_windows

__all__ = ["Windows", "plan_windows"]
