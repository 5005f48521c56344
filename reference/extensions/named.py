"""`learn_from_batch` with its variants chosen by name, as on the command line. No maths is here."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Controller, Network
from ..equilibrium import Equilibrium, Solver, closed_loop
from ..feedback import JacobianKind, average_feedback, per_sample_feedback
from ..learning import Feedback, Tangent, learn_from_batch
from ..plasticity import Activity, Rule, batch_tangent, exact_rule
from .assembly import Assembly
from .learned_feedback import hold_still, learn_feedback, trace_feedback
from .lesion import lesioned
from .tangents import fixed_tangent, running_tangent, sample_tangent


class Learning(NamedTuple):
    """The choices in a learning step. The defaults are the paper's."""

    rule: Rule = exact_rule
    alpha: float = 1.0
    jacobian: JacobianKind = "feedforward"
    feedback: Literal["per-sample", "average", "learned", "random"] = "per-sample"
    feedback_decay: float = 0.005
    tangent: Literal["batch", "running", "fixed", "sample"] = "batch"
    tangent_rate: float = 0.5
    tangent_decay: float = 0.1


class Memory(NamedTuple):
    """What the extensions carry from batch to batch, by layer. The paper's model needs none."""

    tangent_rates: Sequence[Vector] = ()
    feedback_traces: Sequence[Matrix] = ()
    silenced: Sequence[Vector] = ()


class Step(NamedTuple):
    """The paper's step, with the memory for the next batch and whether each sample settled."""

    open_loop: list[Equilibrium]
    controller: list[Controller]
    closed_loop: list[Equilibrium]
    activities: list[list[Activity]]
    update: Network
    memory: Memory
    control_cost: list[float]
    settled: list[bool]


def learning_step(
    circuit: Circuit,
    network: Network,
    inputs: Matrix,
    targets: Matrix,
    learning: Learning = Learning(),
    solver: Solver = "direct",
    memory: Memory = Memory(),
    noise: list[Matrix] | None = None,
    assembly: Assembly | None = None,
) -> Step:
    """The weight changes that a batch asks for, and the slow variables for the next batch."""
    feedback, tangent = _feedback(learning, memory, assembly), _tangent(learning, memory)
    learn = assembly.learn_from_batch if assembly else learn_from_batch
    step = learn(circuit, network, inputs, targets, learning.rule, feedback, tangent, solver)
    solves = [step.open_loop, step.closed_loop]

    if learning.tangent == "running":
        u_inh = zip(*(steady.state.u_inh for steady in step.open_loop), strict=True)
        rates = tangent([circuit.inhibitory.rate(np.array(layer)) for layer in u_inh])
        memory = memory._replace(tangent_rates=[layer[0] for layer in rates])
    if learning.feedback == "learned":
        assert noise is not None, "learned feedback needs noise, (samples, units) for each layer"
        settle = assembly.closed_loop if assembly else closed_loop
        solves.append(hold_still(circuit, network, inputs, step, noise, solver, settle))
        control = np.array([probe.control for probe in solves[-1]])
        traces = [
            learn_feedback(trace, xi, control, learning.feedback_decay)
            for trace, xi in zip(memory.feedback_traces, noise, strict=True)
        ]
        memory = memory._replace(feedback_traces=traces)

    settled = [all(solve.settled for solve in sample) for sample in zip(*solves, strict=True)]
    return Step(**step._asdict(), memory=memory, settled=settled)


def _feedback(learning: Learning, memory: Memory, assembly: Assembly | None) -> Feedback:
    stored = partial(trace_feedback, traces=memory.feedback_traces, alpha=learning.alpha)
    choices: dict[str, Feedback] = {
        "per-sample": partial(per_sample_feedback, alpha=learning.alpha, kind=learning.jacobian),
        "average": partial(average_feedback, alpha=learning.alpha, kind=learning.jacobian),
        "learned": stored,
        "random": stored,
    }
    if assembly:
        choices["per-sample"] = assembly.feedback(learning.alpha, learning.jacobian, average=False)
        choices["average"] = assembly.feedback(learning.alpha, learning.jacobian, average=True)
    chosen = choices[learning.feedback]
    return lesioned(chosen, memory.silenced) if memory.silenced else chosen


def _tangent(learning: Learning, memory: Memory) -> Tangent:
    choices: dict[str, Tangent] = {
        "batch": batch_tangent,
        "running": partial(
            running_tangent, past=memory.tangent_rates, decay=learning.tangent_decay
        ),
        "fixed": partial(fixed_tangent, rate=learning.tangent_rate),
        "sample": sample_tangent,
    }
    return choices[learning.tangent]
