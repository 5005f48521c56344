"""Two ways to settle: solve for the fixed point, or integrate to it."""
