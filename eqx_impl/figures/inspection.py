"""Look inside a trained run: does its rule follow the gradient, and is its circuit stable?"""

import logging
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._linalg import take
from .._support.compiling import Compiled
from .._support.errors import RunError
from .._support.files import make_folder
from .._support.plotting import BLUE, COLOURS, GREEN, RULE_COLOURS, legend, panels
from .._support.runtime import computing_on
from .._support.tables import markdown_table
from ..connections.convolution import Convolution
from ..connections.dale import Dale
from ..data.dataset import Split
from ..diagnostics import angle, depression_only, relative_error, steepest_descent
from ..dynamics import Circuit, Inputs, Network, control_signal, microcircuits, output_error, rates
from ..learning import Step
from ..plasticity import RULES
from ..runs.run_folder import read_config
from ..solvers.ode import OdeSolver
from ..solvers.stability import growth_rate, linearised_dynamics
from ..training.evaluation import original_data
from ..training.health import spiking_cells
from ..training.loading import Files, load_model
from ..training.model import Model
from ..training.modes import Streaming, mode_of
from ..training.snapshot import settle_stored_run
from . import answer_in_time
from .catalogue import write_figure
from .spiking_inspection import inspect_spikes

log = logging.getLogger(__name__)

_TRACED_UNITS = 5
_TRACE_SECONDS = 0.5
_LARGEST_MATRIX = 2500
_MOST_KERNELS = 32
_COLUMNS = {
    "angle_exact": "exact rule to gradient (°)",
    "angle_linear": "linear rule to gradient (°)",
    "linear_error": "linear rule's relative error",
    "depression_only": "share only depressed",
    "below_theta": "share always below θ",
}


def inspect_run(
    run: Path,
    out: Path,
    samples: int,
    stability_samples: int,
    dataset: str | None,
    device: str,
    code: Files = (),
) -> str:
    """Write `inspect.png`, `.pdf` and `.json` in `out`, and return a report."""
    if isinstance(mode_of(read_config(run).settings), Streaming):
        model = load_model(run, device, code=code)
        return _inspect_stream(model, original_data(run, dataset).validation, out, samples)
    numbers = compute(run, samples, stability_samples, dataset, device, code)
    make_folder(out)
    picture, *_ = write_figure(out / "inspect", numbers, plot(numbers))
    rows = [
        [str(number), *(f"{layer[key]:.3g}" for key in _COLUMNS)]
        for number, layer in enumerate(numbers["layers"], 1)
    ]
    abscissa = numbers["spectral_abscissa"]
    method = ", estimated from a perturbation" * numbers["abscissa_is_estimate"]
    return "\n".join(
        [
            f"Epoch {numbers['epoch']}, {numbers['samples']} validation samples, "
            f"{numbers['unsettled']} unsettled.\n",
            markdown_table([["layer", *_COLUMNS.values()], *rows]),
            f"\nSpectral abscissa of {len(abscissa)} samples{method}: "
            f"{abscissa.min():+.2f} to {abscissa.max():+.2f} /s; "
            f"{np.sum(abscissa > 0)} unstable.",
            f"Plot: {picture}",
        ]
    )


def _inspect_stream(model: Model, split: Split, out: Path, samples: int) -> str:
    """A sequence's answer in time, and the statistics of any cells that spike."""
    reports = []
    if model.encoding.frames:
        numbers = answer_in_time.compute(model, split, samples)
        make_folder(out)
        picture, *_ = write_figure(out / "answer", numbers, answer_in_time.plot(numbers))
        reports.append(
            f"The answer in time, for {numbers['samples']} validation samples: {picture}"
        )
    if not reports or spiking_cells(model) or model.settings.spikes:
        reports.append(inspect_spikes(model, split.inputs, out, samples))
    return "\n\n".join(reports)


def compute(
    run: Path,
    samples: int,
    stability_samples: int,
    dataset: str | None = None,
    device: str = "auto",
    code: Files = (),
) -> dict[str, Any]:
    """Measures by layer, spectral abscissae, and traces of the most controlled sample."""
    with computing_on(device, read_config(run).settings.dtype):
        model, inputs, step = settle_stored_run(run, samples, dataset, device, code)
        circuit, network = model.circuit, model.network
        settled = np.flatnonzero(step.settled)
        if not settled.size:
            raise RunError(
                f"No sample settles in the circuit of {run}, so there is nothing to measure."
            )
        # Half are those that need most control, where instability is likeliest.
        by_cost = settled[np.argsort(-np.asarray(step.control_cost)[settled])]
        chosen = list(dict.fromkeys([*by_cost[: (stability_samples + 1) // 2], *settled]))[
            :stability_samples
        ]
        steady = step.open_loop.state
        estimated = sum(u.shape[1] for u in jax.tree.leaves(steady.layers)) > _LARGEST_MATRIX
        if estimated:
            abscissa = list(np.asarray(_growth(circuit, network, inputs, step, np.array(chosen))))
        else:
            matrices = (_matrix(circuit, network, inputs, step, np.array([n])) for n in chosen)
            abscissa = [np.linalg.eigvals(np.asarray(m, float)).real.max() for m in matrices]
        traces, complete = _traces(circuit, network, inputs, step, by_cost[:1])
        if not complete:
            log.warning(
                "The traced sample could not be integrated to the end; its traces stop early."
            )
        return {
            "epoch": len(model.history),
            "samples": len(inputs),
            "unsettled": len(inputs) - len(settled),
            "layers": jax.device_get(_layer_measures(circuit, network, inputs, step)),
            "spectral_abscissa": np.array(abscissa),
            "abscissa_is_estimate": estimated,
            "kernels": _first_kernels(circuit, network),
            "traces": jax.device_get(traces),
        }


def _first_kernels(circuit: Circuit, network: Network) -> np.ndarray | None:
    """Under Dale's law, each input's net weight."""
    first, weights = circuit.connection(0), network.weights[0]
    if isinstance(first, Dale):
        weights, first = first.net(weights), first.wiring
    if not isinstance(first, Convolution):
        return None
    return np.reshape(weights, (-1, *first.window_shape))


@Compiled
def _layer_measures(
    circuit: Circuit, network: Network, inputs: Inputs, step: Step
) -> list[dict[str, Any]]:
    descent = steepest_descent(circuit, network, inputs, step.controller.targets).weights
    exact, linear = (step.under(circuit, rule).weights for rule in RULES.values())
    return [
        {
            "angle_exact": angle(exact[i], descent[i]),
            "angle_linear": angle(linear[i], descent[i]),
            "linear_error": relative_error(linear[i], exact[i]),
            "depression_only": depression_only(layer.excitation, layer.r_inh, layer.threshold),
            # With no inhibition counted, these are the neurons that no feedback could rescue.
            "below_theta": depression_only(layer.excitation, 0 * layer.r_inh, layer.threshold),
        }
        for i, layer in enumerate(step.activities)
    ]


@Compiled
def _matrix(
    circuit: Circuit, network: Network, inputs: Inputs, step: Step, sample: jax.Array
) -> jax.Array:
    inputs, root = take((inputs, step.closed_loop.state), sample)
    return linearised_dynamics(circuit, network, inputs, root, step.controller.take(sample))[0]


@Compiled
def _growth(
    circuit: Circuit, network: Network, inputs: Inputs, step: Step, samples: jax.Array
) -> jax.Array:
    inputs, root = take((inputs, step.closed_loop.state), samples)
    return growth_rate(circuit, network, inputs, root, step.controller.take(samples))


@Compiled
def _traces(
    circuit: Circuit, network: Network, inputs: Inputs, step: Step, sample: jax.Array
) -> tuple[dict[str, Any], jax.Array]:
    """The rates of each layer's most controlled pairs, and c, from the moment control begins.

    An assembly's excitatory rate is the mean of its cells.
    """
    inputs, start, control = take((inputs, step.open_loop.state, step.closed_loop.control), sample)
    controller = step.controller.take(sample)
    times = jnp.linspace(0, _TRACE_SECONDS, 251, dtype=inputs.dtype)
    path, complete = OdeSolver(rtol=1e-5, atol=1e-6).trajectory(
        circuit, network, inputs, start, times, controller
    )
    error = output_error(circuit.loss, path.output, controller.targets)
    units = [jnp.argsort(-jnp.abs(q[0]))[:_TRACED_UNITS] for q in controller.currents(control)]
    r = rates(circuit, network, take(path, (slice(None), 0)))
    layers = list(zip(microcircuits(circuit, network), r, units, strict=True))
    return {
        "time": times,
        "units": units,
        "output": path.output[:, 0],
        "r_exc": [cells.excitation(r["exc"])[:, i] for cells, r, i in layers],
        "r_inh": [r["inh"][:, i] for _, r, i in layers],
        "control": control_signal(circuit, error, path.integral)[:, 0],
    }, complete


def plot(numbers: dict[str, Any]) -> Figure:
    """The measures above, and the traces below."""
    figure, axes = panels(2 + (numbers["kernels"] is not None), 4, size=(3.3, 2.9))
    if numbers["kernels"] is not None:
        place = axes[2, 0].get_gridspec()[2, :]
        for axis in axes[2]:
            axis.remove()
        _plot_kernels(figure.add_subplot(place), numbers["kernels"][:_MOST_KERNELS])
    layers = np.arange(1, len(numbers["layers"]) + 1)
    bars = (
        (
            "Angle to steepest descent",
            "degrees",
            {f"angle_{r}": (f"{r} rule", c) for r, c in RULE_COLOURS.items()},
        ),
        (
            "Linear rule against exact",
            "relative error",
            {"linear_error": ("", RULE_COLOURS["linear"])},
        ),
        (
            "Stuck in depression",
            "share of neurons",
            {
                "depression_only": ("only depressed", GREEN),
                "below_theta": (r"always below $\theta$", "grey"),
            },
        ),
    )
    for axis, (title, unit, series) in zip(axes[0], bars, strict=False):
        for index, (key, (label, colour)) in enumerate(series.items()):
            heights = [float(layer[key]) for layer in numbers["layers"]]
            places = layers + 0.38 * (index - (len(series) - 1) / 2)
            drawn = axis.bar(places, heights, 0.36, color=colour, label=label)
            axis.bar_label(drawn, fmt="%.3g", size=7, padding=2, rotation=90 * (len(layers) > 4))
        axis.margins(y=0.5)
        axis.set(title=title, xlabel="hidden layer", ylabel=unit, xticks=layers, ylim=(0, None))
        if len(series) > 1:
            legend(axis, loc="upper left")

    abscissa = numbers["spectral_abscissa"]
    axes[0, 3].plot(np.arange(1, len(abscissa) + 1), abscissa, "o", color=BLUE)
    axes[0, 3].axhline(0, color="grey", linestyle="--", label="unstable above")
    axes[0, 3].set(title="Spectral abscissa", xlabel="sample", ylabel="1/s")
    legend(axes[0, 3], loc="center right")

    traces = numbers["traces"]
    time = np.concatenate([[-0.05, 0], traces["time"]])
    for axis, key, title in zip(
        axes[1], ("r_exc", "r_inh"), ("Excitatory cells", "Interneurons"), strict=False
    ):
        for index, trace in enumerate(traces[key]):
            change = np.pad(trace - trace[0], ((2, 0), (0, 0)))
            lines = axis.plot(time, change, color=COLOURS[index % len(COLOURS)], linewidth=1)
            lines[0].set_label(f"layer {index + 1}")
        axis.set(title=title, ylabel="change in rate")
    keys = axes[1, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower left", ncols=6, frameon=False)
    for axis, values, title, label in (
        (
            axes[1, 2],
            np.pad(traces["control"], ((2, 0), (0, 0))),
            "Control signal",
            "$c$, by output",
        ),
        (
            axes[1, 3],
            np.pad(traces["output"] - traces["output"][0], ((2, 0), (0, 0))),
            "Readout",
            "change in $y$, by output",
        ),
    ):
        axis.plot(time, values, color="dimgrey", linewidth=1)
        axis.set(title=title, ylabel=label)
    for axis in axes[1]:
        axis.set_xlabel("time since control began (s)")
    return figure


def _plot_kernels(axis: Axes, kernels: np.ndarray) -> None:
    """Tiles, each scaled to its own largest weight. Three channels of an image are its colours."""
    if kernels.ndim == 3:  # A signal's kernel is shown as channels by time.
        tiles, what = kernels.mT[..., None], "channels × time"
    else:
        tiles = kernels[:, *[kernels.shape[1] // 2] * (kernels.ndim - 4)]
        what = "in colour" if tiles.shape[-1] == 3 else "first channel"
    tiles = tiles if tiles.shape[-1] == 3 else tiles[..., :1].repeat(3, axis=-1)
    tiles = 0.5 + tiles / np.abs(tiles).max(axis=(1, 2, 3), keepdims=True).clip(1e-30) / 2
    columns = min(16, len(tiles))
    tiles = np.pad(tiles, ((0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)), constant_values=1)
    axis.imshow(np.vstack([np.hstack(row) for row in tiles.reshape(-1, columns, *tiles.shape[1:])]))
    axis.set_title(f"First layer's kernels ({what}; mid-grey is zero)")
    axis.set_axis_off()
