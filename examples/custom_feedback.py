"""A new feedback scheme with slow state: Q follows a running mean of the Jacobian."""

import equinox as eqx
import jax
import jax.numpy as jnp

from disinhibit import FactoredMatrix, Settings, State, Trial, jacobians, shared_feedback, train

Traces = tuple[jax.Array, ...]  # An (interneurons, outputs) matrix for each layer.


class SlowFeedback(eqx.Module):
    decay: float = 0.1

    def init(self, key: jax.Array, like: State) -> Traces:
        return tuple(jnp.zeros_like(jnp.outer(u, like.output)) for u in like.u_inh)

    def weights(self, state: Traces, trial: Trial) -> tuple[FactoredMatrix, ...]:
        return tuple(q.with_norm(1.0) for q in shared_feedback(state))

    def update(self, state: Traces, trial: Trial, weights: object) -> tuple[Traces, bool]:
        now = [-j.mean().dense()[0].T for j in jacobians(trial.circuit, trial.network, trial.rest)]
        return tuple(q + self.decay * (j - q) for q, j in zip(state, now, strict=True)), True


def main(solver: str = "direct") -> float | None:
    settings = Settings(hidden=(32,), epochs=6, learning_rate=0.02).replace(solver=solver)
    return train(settings, feedback=SlowFeedback()).history[-1]["test_accuracy"]


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1f}%")
