"""A trained network with all that it needs to predict and to be scored."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._linalg import apply, take
from .._support.compiling import Compiled
from .._support.errors import InputError
from .._support.runtime import computing_on
from ..backprop import mlp_rates
from ..data.dataset import Split, with_gaps_handled
from ..data.encoding import Encoding
from ..data.in_memory import unlabelled
from ..data.samples import Samples
from ..dynamics import (
    Circuit,
    Inputs,
    Network,
    Outputs,
    output_loss,
    rates,
    soft_targets,
    with_traced_numbers,
)
from ..equilibrium import open_loop_state
from ..extensions.spikes import HERTZ
from ..extensions.stream import Stream
from ..learning import Slow
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings
from ..simulation.motion import by_layer
from .building import make_circuit
from .epoch import as_targets
from .own_parts import Parts
from .streaming import make_stream, watch

_CHUNK = 250
_UNEQUAL = 1.3  # The commonest class over the rarest.


class Response(NamedTuple):
    """For each sample: its open-loop output, its loss, and each layer's largest rate.

    A stream also has each population's mean rate in hertz.
    """

    outputs: np.ndarray
    losses: np.ndarray
    peak_rates: np.ndarray
    hertz: Metrics


@dataclasses.dataclass(frozen=True)
class Model:
    """A network, the settings it was trained with, its data's encoding and its metrics by epoch."""

    network: Network
    settings: Settings
    encoding: Encoding
    history: tuple[Metrics, ...] = ()
    parts: Parts = Parts()
    # For experiments on it: its slow state and its test samples, or the folder that has them.
    memory: Slow | None = dataclasses.field(default=None, repr=False)
    test: Split | None = dataclasses.field(default=None, repr=False)
    run: Path | None = None

    @property
    def circuit(self) -> Circuit:
        """Its cells, their wiring and the controller."""
        return make_circuit(self.settings, self.encoding, self.parts)

    def predict(self, inputs: ArrayLike) -> np.ndarray:
        """Class names, or (samples, targets) in the targets' units, for unscaled inputs.

        A data frame's columns are matched by name with those of the training table.
        """
        shape, encoding = (
            getattr(inputs, "shape", None) or np.shape(np.array(inputs, object)),
            self.encoding,
        )
        width = len(encoding.layout.features) if encoding.layout.categories else encoding.inputs
        if width > 1 and tuple(shape) in ((width,), encoding.image_shape) and shape[1:] != (width,):
            raise InputError(
                f"predict needs a batch, and an array of shape {shape} is one sample. "
                "Pass x[None], x[:1] or frame.iloc[[0]]."
            )
        return self.decode(self.outputs(unlabelled("The input", inputs, encoding.layout)))

    def outputs(self, samples: Samples) -> np.ndarray:
        """The open-loop outputs for unscaled samples. Each gets one, even with missing inputs."""
        with_gaps_handled(samples, "refuse" if self.settings.missing == "refuse" else "fill")
        return self.respond(self.encoding.encode_inputs(samples, self.settings.dtype)).outputs

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        """Outputs as class names, or in the targets' units."""
        if self.encoding.classes:
            return np.array(self.encoding.classes)[outputs.argmax(axis=1)]
        return self.encoding.target_scaling.undo(outputs)

    def score(self, split: Split) -> tuple[Metrics, np.ndarray]:
        """The loss with the accuracy in percent or the MSE in the targets' units; the outputs."""
        labels = np.asarray(split.targets)
        outputs, losses, _, hertz = self.respond(split.inputs, labels)
        metrics: Metrics = {"accuracy": None}
        if self.encoding.classes:
            metrics["accuracy"] = 100 * int(np.sum(outputs.argmax(axis=1) == labels)) / len(labels)
            metrics |= _against_imbalance(labels, outputs.argmax(axis=1))
        else:
            metrics["mse"] = float(np.mean((self.decode(outputs) - self.decode(labels)) ** 2))
        return metrics | {"loss": float(losses.mean(dtype=np.float64))} | hertz, outputs

    def respond(self, inputs: np.ndarray, labels: np.ndarray | None = None) -> Response:
        """The response to scaled inputs, in chunks of one size so that one program serves any."""
        with computing_on(self.settings.device, self.settings.dtype):
            if self.settings.stream:
                return self._streamed(inputs, labels)
            *model, blank_inputs, blank_labels = self._arguments()
            chunks = []
            for start in range(0, len(inputs), _CHUNK):
                x, y, rows = blank_inputs.copy(), blank_labels.copy(), slice(start, start + _CHUNK)
                count = len(inputs[rows])
                x[:count], y[:count] = inputs[rows], 0 if labels is None else labels[rows]
                chunks.append([np.asarray(part)[:count] for part in _respond(*model, x, y)])
        outputs, losses, peaks = map(np.concatenate, zip(*chunks, strict=True))
        return Response(outputs, losses, peaks, {})

    def _streamed(self, inputs: np.ndarray, labels: np.ndarray | None) -> Response:
        """In a fixed random order, lest a neighbour of the same class give the answer away."""
        circuit, stream, network, living, blank = self._stream_arguments()
        order, chunks = np.random.default_rng(0).permutation(len(inputs)), []
        for rows in np.split(order, range(_CHUNK, len(order), _CHUNK)):
            x = np.concatenate([inputs[rows], blank[len(rows) :]])
            living, seen = watch(circuit, stream, network, living, x)
            outputs, sent = take(jax.device_get(seen), slice(len(rows)))
            peaks = np.stack([r["exc"].max(axis=1) for r in sent], axis=1)
            chunks.append((outputs, peaks, {n: r.mean(1) for n, r in by_layer("", sent).items()}))
        back = np.argsort(order)
        outputs, peaks, means = jax.tree.map(lambda *x: np.concatenate(x)[back], *chunks)
        losses = np.zeros(len(inputs))
        if labels is not None:
            targets = as_targets(network, jnp.asarray(labels), self.settings.soft_target)
            losses = np.asarray(output_loss(circuit.loss, outputs, targets))
        hertz: Metrics = {f"hertz_{name}": HERTZ * float(r.mean()) for name, r in means.items()}
        return Response(outputs, losses, peaks, hertz)

    def _stream_arguments(self) -> tuple[Any, ...]:
        blank = np.zeros((_CHUNK, self.encoding.inputs), self.settings.dtype)
        parts = self.circuit, make_stream(self.settings, self.circuit, self.network)
        circuit, stream = with_traced_numbers(parts, self.settings.dtype)
        return circuit, stream, self.network, _born(stream, circuit, self.network, blank[:1]), blank

    def prepare(self) -> None:
        """Start compiling what `respond` needs. The network may be only shapes."""
        if not self.settings.stream:
            _respond.prepare(*self._arguments())

    def _arguments(self) -> tuple[Any, ...]:
        dtype, encoding = self.settings.dtype, self.encoding
        circuit, soft_target = with_traced_numbers((self.circuit, self.settings.soft_target), dtype)
        labels = (
            np.zeros(_CHUNK, np.int32)
            if encoding.classes
            else np.zeros((_CHUNK, encoding.outputs), dtype)
        )
        inputs = np.zeros((_CHUNK, encoding.inputs), dtype)
        return circuit, self.settings.rule == "backprop", soft_target, self.network, inputs, labels


def _against_imbalance(labels: np.ndarray, predicted: np.ndarray) -> Metrics:
    """If the classes are unequal: the mean of their accuracies, and the commonest one's share."""
    counts = np.bincount(labels)
    present = counts > 0
    if counts.max() <= _UNEQUAL * counts[present].min() + 1 and present.sum() > 1:
        return {}
    recalls = np.bincount(labels, predicted == labels)[present] / counts[present]
    return {
        "balanced_accuracy": 100 * float(recalls.mean()),
        "commonest": 100 * int(counts.max()) / len(labels),
    }


_born = Compiled(Stream.start)


@Compiled
def _respond(
    circuit: Circuit,
    is_mlp: bool,
    soft_target: float,
    network: Network,
    inputs: Inputs,
    labels: Array,
) -> tuple[Outputs, Array, Array]:
    if is_mlp:
        r_exc = mlp_rates(circuit, network, inputs)
    else:
        r_exc = [
            r["exc"] for r in rates(circuit, network, open_loop_state(circuit, network, inputs))
        ]
    outputs = apply(network.readout, r_exc[-1])
    targets = soft_targets(labels, outputs.shape[1], soft_target) if labels.ndim == 1 else labels
    peaks = jnp.stack([jnp.abs(rate).max(axis=1) for rate in r_exc], axis=1)
    return outputs, output_loss(circuit.loss, outputs, targets), peaks
