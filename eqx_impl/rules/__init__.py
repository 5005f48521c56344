"""Rules beyond the paper's, and other points at which to linearise its rule."""
