"""A trained network with all that it needs to predict and to be scored."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .._support.names import Loss
from .._support.runtime import computing_on
from ..data.dataset import Split, arranged
from ..data.encoding import Encoding
from ..data.in_memory import unlabelled
from ..data.samples import Samples
from ..dynamics import Circuit, Network
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings
from ..simulation.schedule import Schedule
from ..synapses import LearnerState
from .building import make_circuit, training_schedule
from .modes import Batches, mode_of
from .own_parts import Parts
from .responses import CHUNK
from .sequence_checks import check_length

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
    """A trained network with all that it needs to predict. `train` and `load_model` make one.

    Args:
        network: The weights.
        settings: Those that it was trained with.
        encoding: How its data is scaled, and the names of its classes.
        history: The metrics of each epoch.
        parts: The user's own parts.
        memory: The parts' slow state, unless it is still in the run folder.
        test: The test samples, unless they are still with the run folder's data.
        run: The folder that it was loaded from.
    """

    network: Network
    settings: Settings
    encoding: Encoding
    history: tuple[Metrics, ...] = ()
    parts: Parts = Parts()
    memory: LearnerState | None = dataclasses.field(default=None, repr=False)
    test: Split | None = dataclasses.field(default=None, repr=False)
    run: Path | None = None

    @property
    def circuit(self) -> Circuit:
        """Its cells, their wiring and the controller."""
        return make_circuit(self.settings, self.encoding, self.parts)

    @property
    def mode(self) -> Batches:
        """The way in which it is trained."""
        return mode_of(self.settings)

    @property
    def schedule(self) -> Schedule:
        """The currents and clamps under which it is trained, scored and asked to predict."""
        return training_schedule(self.settings, self.encoding, self.circuit)

    def predict(self, inputs: ArrayLike) -> np.ndarray:
        """Class names, or (samples, targets) in the targets' units, for unscaled inputs.

        A data frame's columns are matched by name with those of the training table. If the run
        had a target for each frame, the result has an axis for the frames after the samples'.
        """
        if self.encoding.frames:
            return self.decode(self.outputs(unlabelled("The input", inputs, self.encoding.layout)))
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
        missing = "refuse" if self.settings.missing == "refuse" else "fill"
        samples = arranged(samples, self.encoding.frames, missing)
        return self.respond(self.encoding.encode_inputs(samples, self.settings.dtype)).outputs

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        """Outputs as class names, or in the targets' units."""
        if self.encoding.classes:
            return np.array(self.encoding.classes)[outputs.argmax(axis=-1)]
        return self.encoding.target_scaling.undo(outputs)

    def score(self, split: Split) -> tuple[Metrics, np.ndarray]:
        """The loss with the accuracy in percent or the MSE in the targets' units; the outputs."""
        all_outputs, losses, _, hertz = self.respond(split.inputs, split.targets)
        outputs, labels = self.with_targets(all_outputs, split.targets)
        metrics: Metrics = {"accuracy": None}
        if self.encoding.classes:
            metrics["accuracy"] = 100 * int(np.sum(outputs.argmax(axis=1) == labels)) / len(labels)
            metrics |= _against_imbalance(labels, outputs.argmax(axis=1))
        else:
            metrics["mse"] = float(np.mean((self.decode(outputs) - self.decode(labels)) ** 2))
        return metrics | {"loss": float(losses.mean(dtype=np.float64))} | hertz, all_outputs

    def with_targets(self, outputs: np.ndarray, labels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """A row for each answer that is scored: each sample, or each frame that has a target."""
        labels = np.asarray(labels)
        if not self.encoding.has_timed_targets:
            return outputs, labels
        is_there = self.encoding.has_target(labels)
        return outputs[is_there], labels[is_there]

    def respond(self, inputs: np.ndarray, labels: np.ndarray | None = None) -> Response:
        """The response to scaled inputs. Without labels, the losses are zero."""
        settings = self.settings
        with computing_on(settings.device, settings.dtype):
            inputs = np.asarray(inputs, settings.dtype)
            check_length(settings, inputs)
            outputs, peaks, hertz = self.mode.responder(self).answers(inputs, settings.seed)
        losses = np.zeros(len(inputs))
        if labels is not None:
            losses = _losses(
                self.circuit.loss, *self.with_targets(outputs, labels), settings.soft_target
            )
        return Response(outputs, losses, peaks, hertz)

    def prepare(self) -> None:
        """Start compiling what `respond` needs. The network may be only shapes."""
        self.mode.responder(self).prepare(
            np.zeros((CHUNK, *self.encoding.sample_shape), self.settings.dtype)
        )

    def with_settings(self, **settings: object) -> "Model":
        """The same weights under other settings, such as `protocol=None`."""
        return dataclasses.replace(self, settings=self.settings.replace(**settings))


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


def _losses(loss: Loss, outputs: np.ndarray, labels: np.ndarray, soft_target: float) -> np.ndarray:
    """In NumPy, so that a split of any size compiles nothing."""
    outputs, targets = outputs.astype(float), labels
    if labels.ndim == 1:
        is_label = labels[:, None] == np.arange(outputs.shape[1])
        targets = np.where(is_label, soft_target, (1 - soft_target) / (outputs.shape[1] - 1))
    with np.errstate(all="ignore"):  # A run that has blown up is reported by its own check.
        if loss == "mse":
            return np.sum((targets - outputs) ** 2, axis=1) / 2
        return np.sum(
            targets * (np.logaddexp.reduce(outputs, axis=1, keepdims=True) - outputs), axis=1
        )
