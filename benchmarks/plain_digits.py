"""The baseline of `start_up.py`: 50 epochs of backprop on the digits, in JAX alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

ADAM = optax.adam(1e-3)


def forward(parameters: Any, x: jax.Array) -> jax.Array:
    weights, bias, readout = parameters
    return jax.nn.softplus(x @ weights + bias) @ readout


def loss(parameters: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(forward(parameters, x), y).mean()


@jax.jit
def epoch(state: Any, key: jax.Array, x: jax.Array, y: jax.Array) -> Any:
    def step(state: Any, rows: jax.Array) -> tuple[Any, None]:
        changes, moments = ADAM.update(jax.grad(loss)(state[0], x[rows], y[rows]), state[1])
        return (optax.apply_updates(state[0], changes), moments), None

    return jax.lax.scan(step, state, jax.random.permutation(key, len(x)).reshape(-1, 100))[0]


@jax.jit
def accuracy(parameters: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(forward(parameters, x).argmax(axis=1) == y)


def main() -> None:
    x, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(x))
    x, y = (x[order] / 16).astype("float32"), y[order]
    first, last, *keys = jax.random.split(jax.random.key(0), 52)
    xavier = jax.nn.initializers.xavier_normal()
    parameters = xavier(first, (64, 256)), jnp.zeros(256), xavier(last, (256, 10))
    state = parameters, ADAM.init(parameters)
    for key in keys:
        state = epoch(state, key, x[:1300], y[:1300])
        print(f"{accuracy(state[0], x[1300:], y[1300:]):.1%}")


if __name__ == "__main__":
    main()
