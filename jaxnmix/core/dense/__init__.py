"""The exact likelihood over N = 0…K, as that of a hidden Markov model with K + 1 states.

`matrices` and `transitions` give the transition probabilities, `forward` the likelihood,
`derivatives` its Hessian, and `sampling` random paths. `engine` puts them behind one interface.
"""

from jaxnmix.core.dense.engine import Arithmetic, Dense

__all__ = ["Arithmetic", "Dense"]
