"""The methods that `Fit` inherits, by subject."""
