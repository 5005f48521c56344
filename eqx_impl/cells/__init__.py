"""Microcircuits: the paper's pair, and the cell types that we add to it."""
