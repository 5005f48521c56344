"""An experiment on a trained model: check its protocol, run it, and save what was recorded."""

import dataclasses
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.compiling import Compiled
from .._support.errors import Diverged, InputError, RunError, did_you_mean, listed, require_extra
from .._support.files import make_folder
from .._support.plotting import save
from .._support.runtime import computing_on
from ..dynamics import (
    Controller,
    Layers,
    Network,
    State,
    resting_state,
    time_range,
    with_traced_numbers,
)
from ..equilibrium import Trial, open_loop_state
from ..extensions.stream import LiveTeacher
from ..simulation.experiment import Preparation, RestingTeacher, run_experiment, variables
from ..simulation.protocol import Protocol, read_protocol
from ..simulation.schedule import make_schedule
from ..simulation.stepping import Adaptive, FixedStep
from ..training.epoch import Trainer, TrainState, as_targets
from ..training.evaluation import original_data
from ..training.loading import Files, load_model
from ..training.model import Model
from ..training.snapshot import as_trained
from ..training.streaming import make_stream
from .nwb_traces import write_nwb
from .traces import Traces, plot_traces, write_npz

WRITERS = {".npz": write_npz, ".nwb": write_nwb}

_COPIES = 3  # Of the recording, while it is made and saved.

_run = Compiled(run_experiment)


def simulate(
    model: Model, protocol: str | Path | Mapping[str, Any], dataset: str | None = None
) -> Traces:
    """Do an experiment on a model, which is not altered. Returns the recorded arrays by name.

    `protocol` is a TOML file, or a dictionary with its keys. `dataset` says where a stored run's
    data is now, if it has moved.
    """
    return _simulate(model, _with_step(read_protocol(protocol), model), dataset)


def record_run(
    run: Path, protocol_file: Path, out: Path, dataset: str | None, device: str, code: Files
) -> Path:
    """Write the traces to `out`, and their picture beside it. Returns the picture's path."""
    suffix, picture = out.suffix.lower(), out.with_suffix(".png")
    if suffix not in WRITERS:
        raise InputError(f"{out}: the name must end in .npz or .nwb.")
    if suffix == ".nwb":
        require_extra("pynwb", "nwb", "Writing NWB")
    if out.exists() or (picture.exists() and not any(out.with_suffix(s).exists() for s in WRITERS)):
        raise InputError(
            f"{out if out.exists() else picture} already exists. Choose another --out."
        )
    protocol, model = read_protocol(protocol_file), load_model(run, device, code=code)
    protocol = _with_step(protocol, model)
    make_folder(out.parent)
    traces = _simulate(model, protocol, dataset)
    WRITERS[suffix](out, traces, protocol)
    save(plot_traces(traces, protocol), picture)
    return picture


def _with_step(protocol: Protocol, model: Model) -> Protocol:
    """Spikes need a fixed step. By default it is that of their training."""
    if protocol.step or not model.settings.spikes:
        return protocol
    return protocol.model_copy(update={"step": model.settings.time_step})


def _simulate(model: Model, protocol: Protocol, dataset: str | None) -> Traces:
    if model.settings.rule == "backprop":
        raise InputError("This run was trained by backprop, and has no circuit that moves in time.")
    dtype, samples = model.settings.dtype, np.array(protocol.samples)
    with computing_on(model.settings.device, dtype):
        circuit, network = with_traced_numbers(model.circuit, dtype), model.network
        like, settings = resting_state(circuit, network, 1), model.settings
        spiking = bool(settings.spikes)
        names = _chosen(protocol, like)
        _check_memory(protocol, names, like, network, spiking)
        sizes = [{n: u.shape[1] for n, u in layer.items() if n[0] != "_"} for layer in like.layers]
        schedule = make_schedule(protocol, sizes, dtype, spiking)
        stepper = _stepper(protocol, np.asarray(time_range(circuit, network, like)[0]))

        inputs, labels = _test_set(model, dataset, samples)
        on = Preparation(
            circuit, network, inputs[samples], _rest(circuit, network, inputs[samples])
        )
        if settings.stream:
            stream = with_traced_numbers(make_stream(settings, circuit, network), dtype)
            targets = as_targets(network, jnp.asarray(labels[samples]), settings.soft_target)
            teacher = LiveTeacher(stream, targets, settings.feedback == "layered")
            on = on._replace(teacher=teacher, afferents=stream.afferents)
        elif protocol.control or protocol.plasticity:
            # Means over a batch come from a batch of their own, so no sample affects another.
            rows = np.concatenate([samples, np.arange(min(settings.batch_size, len(inputs)))])
            trainer, state = as_trained(model, needs_rule=bool(protocol.plasticity))
            controller, tangents = _taught(trainer, state, inputs[rows], labels[rows], len(samples))
            learner: Any = trainer.learning
            on = on._replace(
                teacher=RestingTeacher(controller, learner, state.memory.rule_states, tangents)
            )
        if protocol.plasticity:
            on = on._replace(tau_weights=np.asarray(protocol.tau_weights, dtype))
        if not np.isfinite(on.start.output).all():
            raise RunError("The circuit has no open-loop rest to start from, for these samples.")
        recorded, change = jax.device_get(_run(on, schedule, stepper, names))

    time, marks = protocol.times(spiking)
    for x in recorded.values():
        if (broken := ~np.isfinite(x).all(axis=(0, 2))).any():
            raise Diverged(
                f"The simulation blew up before t = {marks[broken.argmax()]:g} s. Lower the "
                f"{'step or the ' * bool(protocol.step)}currents, or raise tau_weights."
            )
    kept = np.searchsorted(marks, time)
    traces = {"time": time, "samples": samples, "targets": _targets(model, labels[samples])}
    traces |= {name: recorded.pop(name)[:, kept] for name in names}
    for name, counts in recorded.items():
        traces[name] = _spike_times(counts, marks)
        traces[name.replace("spikes", "cells", 1)] = np.array(counts.shape[-1])
    return traces | _named(change)


def _spike_times(counts: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """A row (sample's place, cell, time) for each spike. It falls at the end of its step."""
    trial, step, cell = np.nonzero(counts)
    rows = np.column_stack([trial, cell, marks[step + 1]])
    return np.repeat(rows, counts[trial, step, cell].clip(0), axis=0)


_rest = Compiled(open_loop_state)


@Compiled
def _taught(
    trainer: Trainer, state: TrainState, inputs: Array, labels: Array, samples: int
) -> tuple[Controller, Layers]:
    """The controller and the tangents of the first `samples`. Only the others count in means."""
    learner, network, memory, own = trainer.learning, state.network, state.memory, slice(samples)
    assert learner is not None
    rest = open_loop_state(trainer.circuit, network, inputs)
    others, key = jnp.arange(len(inputs)) >= samples, jax.random.key(0)
    trial = Trial(trainer.circuit, network, inputs, rest, trainer.solver, others, key)
    feedback = learner.feedback.weights(memory.feedback_traces, trial)
    tangents = learner.tangent.step(memory.tangent_rates, trial)[0]
    controller = Controller(trainer.targets(network, labels), feedback).take(own)
    each = zip(tangents, rest.u_inh, strict=True)
    return controller, tuple(jnp.broadcast_to(r, u.shape)[own] for r, u in each)


def _test_set(model: Model, dataset: str | None, samples: np.ndarray) -> tuple[Any, Any]:
    test = original_data(model.run, dataset).test if model.run else model.test
    if test is None:
        raise InputError("This model has no test set. Use one from train or load_model.")
    if samples.max() >= len(test.inputs):
        raise InputError(f"samples: those of the test set count from 0 to {len(test.inputs) - 1}.")
    return np.asarray(test.inputs), np.asarray(test.targets)


def _targets(model: Model, labels: np.ndarray) -> np.ndarray:
    classes = model.encoding.classes
    return np.array(classes)[labels] if classes else model.decode(labels)


def _chosen(protocol: Protocol, like: State) -> tuple[str, ...]:
    """The variables to record. A name without a layer stands for every layer."""
    known, asked = variables(like, like.layers, like.output), protocol.record.variables
    if asked is None:
        asked = (*(n for n in known if not n.startswith("u_") and n != "control"),)
        asked += ("control",) * bool(protocol.control)
    names = ["output"]
    for name in asked:
        if not (found := [n for n in known if name in (n, re.sub(r"_\d+$", "", n))]):
            hint = did_you_mean(name, known) or f" There are {listed(known)}."
            raise InputError(f"record: no variable {name!r}.{hint}")
        names += found
    return tuple(dict.fromkeys(names))


def _check_memory(
    protocol: Protocol, names: tuple[str, ...], like: State, network: Network, spiking: bool
) -> None:
    known = variables(like, like.layers, like.output)
    times = protocol.records + spiking * int(protocol.duration / (protocol.step or 1))
    each = times * sum(known[name].nbytes for name in names)
    each += times * spiking * sum(x.nbytes for x in jax.tree.leaves(like))
    each += sum(x.nbytes for x in jax.tree.leaves(network)) * bool(protocol.plasticity)
    needed = _COPIES * len(protocol.samples) * each + 32 * times
    if needed > (memory := _memory()):
        raise InputError(
            f"The recording needs {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory / 1e9:.1f}. Take fewer samples or a shorter duration, or set `every` and "
            "`variables` in [record]."
        )


def _memory() -> float:
    """The machine's, or the container's if that is less. Where neither is known, a laptop's."""
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16e9)


def _stepper(protocol: Protocol, fastest: np.ndarray) -> Adaptive | FixedStep:
    if protocol.step is None:
        longest = min(protocol.record.every, protocol.duration)
        return dataclasses.replace(Adaptive.over(longest, fastest), rtol=1e-5, atol=1e-6)
    if protocol.step > fastest * 1.001:
        raise InputError(f"step must not exceed the shortest time constant, {fastest:g} s.")
    return FixedStep(protocol.step)


def _named(change: Network | None) -> Traces:
    if change is None:
        return {}
    named: dict[str, Any] = {"readout_change": change.readout}
    for word, layers in (
        ("weight", change.weights),
        ("bias", change.biases),
        ("local", change.local),
        ("backward", change.backward),
    ):
        for number, layer in enumerate(layers, 1):
            for keys, x in jax.tree.leaves_with_path(layer):
                inner = jax.tree_util.keystr(keys, simple=True, separator="_")
                named[f"{word}_change_{number}_{inner}".rstrip("_")] = x
    return named
