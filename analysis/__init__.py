"""Attractors, equilibria, spectra, cycles, continuation, sweeps, demography and evolution."""
