"""How one layer is wired to the next: dense, convolutional, or under Dale's law."""
