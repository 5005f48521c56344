"""Fit a circuit constant by gradient descent: recover γI from the weight changes that it caused."""

import jax
import optax

import disinhibit as di

network = di.random_network(jax.random.key(0), (4, 16, 3))
inputs = jax.random.normal(jax.random.key(1), (12, 4))
targets = di.soft_targets(jax.numpy.arange(12) % 3, 3)


def weight_change(gamma_inh: float) -> jax.Array:
    circuit = di.Circuit(inhibitory=di.Activation(gamma=gamma_inh))
    return di.learning_step(circuit, network, inputs, targets).update.weights[0]


def main(true_gamma: float = 1.5) -> float:
    measured, optimiser = jax.jit(weight_change)(true_gamma), optax.adam(0.1)
    slope = jax.jit(jax.grad(lambda gamma: ((weight_change(gamma) - measured) ** 2).sum()))
    gamma = jax.numpy.zeros(())
    state = optimiser.init(gamma)
    for _ in range(150):
        change, state = optimiser.update(slope(gamma), state)
        gamma += change
    return float(gamma)


if __name__ == "__main__":
    print(f"γI was 1.5, and the fit gives {main():.3f}")
