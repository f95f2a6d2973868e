"""Equilibria and their spectra."""
