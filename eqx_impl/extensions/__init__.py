"""What we add to the paper, one idea for each file. `reference.extensions` explains them."""
