"""Events: when they happen, and what they do to a state."""
