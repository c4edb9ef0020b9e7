"""Exact, fast N-mixture models for repeated counts, on JAX."""

from jaxnmix.errors import JaxnmixWarning

__all__ = ["JaxnmixWarning"]
