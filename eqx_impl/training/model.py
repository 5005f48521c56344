"""A trained network with all that it needs to predict and to be scored."""

import dataclasses
from functools import partial

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._support.runtime import COMPILER_OPTIONS, computing_on
from ..backprop import mlp_output
from ..data.dataset import Split
from ..data.encoding import Encoding
from ..data.samples import Samples, samples_from_arrays
from ..dynamics import Circuit, Inputs, Network, Outputs, output_loss, soft_targets
from ..equilibrium import open_loop_state
from .settings import Settings, make_circuit

Metrics = dict[str, float | None]

_CHUNK = 500


@dataclasses.dataclass(frozen=True)
class Model:
    """A network, the settings it was trained with, its data's encoding and its metrics by epoch."""

    network: Network
    settings: Settings
    encoding: Encoding
    history: tuple[Metrics, ...] = ()

    @property
    def circuit(self) -> Circuit:
        """The constants of its cells and controller."""
        return make_circuit(self.settings, self.encoding)

    def predict(self, inputs: ArrayLike) -> np.ndarray:
        """Class names, or (samples, targets) in the targets' units, for unscaled inputs."""
        return self.decode(self.outputs(samples_from_arrays("The array", np.asarray(inputs), None)))

    def outputs(self, samples: Samples) -> np.ndarray:
        """The open-loop outputs for unscaled samples."""
        return self._respond(self.encoding.encode_inputs(samples, self.settings.dtype))

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        """Outputs as class names, or in the targets' units."""
        if self.encoding.classes:
            return np.array(self.encoding.classes)[outputs.argmax(axis=1)]
        return self.encoding.target_scaling.undo(outputs)

    def score(self, split: Split) -> tuple[Metrics, np.ndarray]:
        """The loss with the accuracy in percent or the MSE in the targets' units; the outputs."""
        outputs, labels = self._respond(split.inputs), np.asarray(split.targets)
        metrics: Metrics = {"accuracy": None}
        with computing_on(self.settings.device, self.settings.dtype):
            loss = _mean_loss(self.circuit, self.settings.soft_target, outputs, labels)
        if self.encoding.classes:
            metrics["accuracy"] = 100 * int(np.sum(outputs.argmax(axis=1) == labels)) / len(labels)
        else:
            metrics["mse"] = float(np.mean((self.decode(outputs) - self.decode(labels)) ** 2))
        return metrics | {"loss": float(loss)}, outputs

    def _respond(self, inputs: np.ndarray) -> np.ndarray:
        with computing_on(self.settings.device, self.settings.dtype):
            is_mlp = self.settings.rule == "backprop"
            return np.asarray(_respond(self.circuit, is_mlp, self.network, inputs))


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _respond(circuit: Circuit, is_mlp: bool, network: Network, inputs: Inputs) -> Outputs:
    def one(sample: Array) -> Array:
        if is_mlp:
            return mlp_output(circuit, network, sample)
        return open_loop_state(circuit, network, sample).output

    return jax.lax.map(one, inputs, batch_size=_CHUNK)


@partial(jax.jit, static_argnums=(0, 1))
def _mean_loss(circuit: Circuit, soft_target: float, outputs: Outputs, labels: Array) -> Array:
    targets = soft_targets(labels, outputs.shape[1], soft_target) if labels.ndim == 1 else labels
    return output_loss(circuit.loss, outputs, targets).mean()
