"""The state at t = 0."""
