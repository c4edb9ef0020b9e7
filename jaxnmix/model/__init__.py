"""A specification, and its likelihood once bound to counts."""
