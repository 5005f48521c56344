"""One file for each figure: `compute` returns its numbers, and `plot` draws them."""
