"""Random cases, small data sets and comparisons that many tests share."""

import json
import sys
from itertools import pairwise

import equinox as eqx
import jax
import numpy as np
from hypothesis import strategies as st
from typer.testing import CliRunner

import cli
import eqx_impl
import reference
from eqx_impl.verification.cases import Case
from eqx_impl.verification.convert import from_case
from reference.dynamics import soft_targets

COMMAND = [sys.executable, cli.__file__]

activations = st.builds(reference.Activation, st.floats(0.5, 3), st.floats(-1, 3))


@st.composite
def cases(draw, max_gain=1.0, weight_scale=1.0, feedback=("per-sample", "average")):
    """Up to three layers of up to six units. Weights have variance weight_scale² / fan-in."""
    random = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    sizes = [draw(st.integers(1, 6)) for _ in range(draw(st.integers(2, 4)))]
    loss = draw(st.sampled_from(["cross-entropy", "mse"]))
    sizes.append(draw(st.integers(1 if loss == "mse" else 2, 4)))
    *weights, readout = (
        random.normal(0, weight_scale / a**0.5, (b, a)) for a, b in pairwise(sizes)
    )
    network = reference.Network(weights, [random.normal(0, 0.5, len(w)) for w in weights], readout)

    exc, inh = draw(activations), draw(activations)
    if draw(st.booleans()):  # The closed form.
        exc, inh = exc._replace(beta=1.0), inh._replace(beta=1.0)
    k_p, k_i = (draw(st.floats(0.05, max_gain)) for _ in range(2))
    circuit = reference.Circuit(exc, inh, k_p=k_p, k_i=k_i, loss=loss)
    learning = reference.Learning(
        alpha=draw(st.floats(0.2, 1.5)),
        jacobian=draw(st.sampled_from(["feedforward", "equilibrium"])),
        feedback=draw(st.sampled_from(feedback)),
    )
    batch = draw(st.integers(1, 4))
    targets = random.normal(size=(batch, sizes[-1]))
    if loss == "cross-entropy":
        targets = np.array([soft_targets(row.argmax(), sizes[-1]) for row in targets])
    return Case(
        "drawn", circuit, learning, network, random.uniform(size=(batch, sizes[0])), targets
    )


def chain(weight):
    """Single units, 1-1-1-1-1, whose target is their own open-loop output."""
    circuit, inputs = reference.Circuit(loss="mse"), np.ones((1, 1))
    matrix = np.full((1, 1), float(weight))
    network = reference.Network([matrix] * 3, [np.zeros(1)] * 3, matrix)
    targets = reference.open_loop(circuit, network, inputs[0]).state.output[None]
    return Case("chain", circuit, reference.Learning(), network, inputs, targets)


def reference_step(case, **more):
    arguments = (case.circuit, case.network, case.inputs, case.targets, case.learning)
    return reference.learning_step(*arguments, assembly=case.assembly, **more)


def converted(case, dtype="float64"):
    """A case as the first five arguments of the Equinox `learning_step`."""
    choices = case.learning._asdict()
    choices["rule"] = getattr(eqx_impl, choices["rule"].__name__)
    batch = case.inputs.astype(dtype), case.targets.astype(dtype)
    return *from_case(case, dtype), *batch, eqx_impl.Learning(**choices)


def compiled(function, *arguments, dtype="float64", **more):
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(eqx.filter_jit(function)(*arguments, **more))


def equinox_step(case, dtype="float64", **more):
    return compiled(eqx_impl.learning_step, *converted(case, dtype), dtype=dtype, **more)


def assert_close(found, expected, tolerance, name=""):
    """Every leaf of the same shape, and within `tolerance` × (1 + its largest magnitude)."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(ours).all(), name
        allowed = tolerance * (1 + np.abs(theirs).max())
        assert np.shape(ours) == np.shape(theirs), name
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=allowed, err_msg=name)


def each_sample_s_q(step):
    """As the reference has it. Ours may keep one Q for all samples."""
    each = (q.dense().mT for q in step.controller.feedback)
    return [np.broadcast_to(q, (len(step.settled), *q.shape[1:])) for q in each]


def blobs(samples=90, seed=0):
    """Three well-separated classes in four dimensions."""
    labels = np.arange(samples) % 3
    return np.random.default_rng(seed).normal(size=(samples, 4)) + 4 * np.eye(4)[labels], labels


def blobs_file(folder):
    x, y = blobs()
    np.savez(folder / "blobs.npz", x=x, y=y)
    return folder / "blobs.npz"


# 65 training samples make two batches of 30 and a short one.
SMALL = {"hidden": 8, "batch_size": 30, "learning_rate": 0.02}


def flags(**settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def run_cli(*arguments, status=0):
    """Run a command in this process, and check that it ends with `status` and no traceback."""
    result = CliRunner().invoke(cli.app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def metrics_of(run, timed=False):
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    return [{k: v for k, v in line.items() if timed or k != "train_seconds"} for line in lines]


def assert_same_run(run, other):
    """Bit for bit, apart from the clock."""
    assert metrics_of(run) == metrics_of(other)
    with np.load(run / "checkpoint.npz") as ours, np.load(other / "checkpoint.npz") as theirs:
        assert set(ours) == set(theirs)
        for name in set(ours) - {"history"}:
            assert ours[name].tobytes() == theirs[name].tobytes(), name
