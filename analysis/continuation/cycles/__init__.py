"""Branches of periodic orbits: those born at Hopf points, those of a seasonal model, and their doublings."""
