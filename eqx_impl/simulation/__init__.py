"""How a circuit moves: stepping, protocols, and learning in time."""
