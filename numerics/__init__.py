"""Numerical methods that know nothing of populations."""
