"""Feedback beyond the paper's: matrix-free, learned, layered and lesioned."""
