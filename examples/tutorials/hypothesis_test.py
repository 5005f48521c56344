# %% [markdown]
# # 3. Test a hypothesis
#
# Suppose that a synapse can read only the *sign* of its cell's error, and that excitatory cells
# saturate. Does the circuit still learn, and is it still stable?
#
# ## Write the rule and the cell
#
# A rule is a function of the circuit and of what a layer sees. A cell is an object with three
# methods. [Other parts](../../docs/api.md#parts) can be swapped in the same way.

# %%
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import disinhibit as di
from disinhibit import Settings, from_arrays, train


def sign_rule(circuit: di.Circuit, layer: di.Activity) -> tuple[jax.Array, jax.Array]:
    error = jnp.sign(di.exact_error(layer.r_exc, layer.u_inh))
    return layer.hebbian(error * circuit.excitatory.slope(layer.u_exc))


class Saturating(eqx.Module):
    ceiling: float = 4.0

    def rate(self, u: jax.Array) -> jax.Array:
        return self.ceiling * jax.nn.sigmoid(u - 1)

    def slope(self, u: jax.Array) -> jax.Array:
        return self.rate(u) * jax.nn.sigmoid(1 - u)

    def inverse(self, rate: jax.Array) -> jax.Array:
        return 1 + jax.scipy.special.logit(rate / self.ceiling)


# %% [markdown]
# ## Compare over seeds
#
# We change one thing at a time, and learn scikit-learn's handwritten digits. Each variant is
# compiled once, and further seeds cost little.

# %%
x, y = load_digits(return_X_y=True)
x = (x / 16).astype("float32")
settings = Settings(
    hidden=(32,), epochs=20, learning_rate=0.01, scaling="none", stability_samples=0
)
variants: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "sign rule": {"rule": sign_rule},
    "saturating cells": {"excitatory": Saturating()},
}
models = {
    name: [train(settings.replace(seed=seed), from_arrays(x, y), **parts) for seed in range(5)]
    for name, parts in variants.items()
}

figure, axis = plt.subplots(figsize=(6, 3.2), layout="constrained")
for name, runs in models.items():
    curves = np.array([[epoch["validation_accuracy"] for epoch in run.history] for run in runs])
    axis.plot(range(1, 21), curves.mean(axis=0), label=name)
    axis.fill_between(range(1, 21), curves.min(axis=0), curves.max(axis=0), alpha=0.2)
    test = np.array([run.history[-1]["test_accuracy"] for run in runs])
    print(f"{name}: {test.mean():.1f} ± {test.std(ddof=1):.1f}% on the test set")
axis.set(xlabel="epoch", ylabel="validation accuracy (%)", xticks=[1, 5, 10, 15, 20])
axis.legend(title="mean and range of five seeds")
plt.show()

# %% [markdown]
# ## Check stability
#
# Training solves for the steady state without simulating the way there. That is valid only if the
# state is stable, so we linearise the saturating circuit under control and look at its eigenvalues.

# %%
model = models["saturating cells"][0]
inputs, targets = jnp.asarray(x[:20]), di.soft_targets(jnp.asarray(y[:20]), 10)


@eqx.filter_jit
def linearised(circuit: di.Circuit, network: di.Network) -> jax.Array:
    step = di.learning_step(circuit, network, inputs, targets)
    return di.linearised_dynamics(circuit, network, inputs, step.closed_loop.state, step.controller)


eigenvalues = np.linalg.eigvals(linearised(model.circuit, model.network)).ravel()
figure, axis = plt.subplots(figsize=(6, 3.2), layout="constrained")
axis.plot(eigenvalues.real, eigenvalues.imag, ".", markersize=3)
axis.axvline(0, color="black", linestyle=":")
axis.set(xlabel="real part (1/s); unstable to the right of 0", ylabel="imaginary part (1/s)")
plt.show()
print(f"Largest real part in 20 samples: {eigenvalues.real.max():.1f} /s")

# %% [markdown]
# ## Differentiate through the circuit
#
# JAX can differentiate through the steady state, in any constant. How much more control would the
# trained network need if a drug moved its interneurons' threshold γI?


# %%
def control_cost(gamma: float) -> jax.Array:
    circuit = dataclasses.replace(model.circuit, inhibitory=di.Activation(gamma=gamma))
    return di.learning_step(circuit, model.network, inputs, targets).control_cost.mean()


cost_and_slope = jax.jit(jax.value_and_grad(control_cost))
gammas = np.linspace(-3, 3, 25)
costs, slopes = np.array([cost_and_slope(gamma) for gamma in gammas]).T

figure, axis = plt.subplots(figsize=(6, 3.2), layout="constrained")
axis.plot(gammas, costs, label="control cost")
ends = np.array([[-0.3], [0.3]])
tangents = axis.plot(gammas[2::4] + ends, costs[2::4] + ends * slopes[2::4], color="black")
tangents[0].set_label("slopes from jax.grad")
axis.set(xlabel="interneurons' threshold γI", ylabel="control cost H")
axis.legend()
plt.show()

# %% [markdown]
# With such derivatives you can [fit a constant](../fit_constant.py) to measured weight changes.
