"""Counts, the tables and files they come from, and the design matrices of formulas."""
