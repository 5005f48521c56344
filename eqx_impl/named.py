"""Parts by name. This is the one place where a name becomes an object, and it holds no maths."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._linalg import finite_samples, kept
from ._support.errors import InputError, check_choice
from ._support.names import FeedbackKind, JacobianKind, NormKind, TangentKind
from .connections.dale import Dale
from .connections.dense import Dense
from .dynamics import Circuit, Inputs, Layers, Network, Outputs, one_or_each
from .equilibrium import Solver
from .feedback import AverageFeedback, Feedback, PerSampleFeedback
from .learning import Learner, Step
from .pathways.layered import LayeredFeedback
from .pathways.learned import LearnedFeedback, RandomFeedback
from .pathways.lesion import LesionedFeedback, Masks, first_interneurons
from .pathways.matrix_free import MatrixFreeAverageFeedback, MatrixFreeFeedback, ProbedFeedback
from .plasticity import BatchTangent, Rule, SlowRule, Tangent, exact_rule
from .rules.tangents import FixedTangent, RunningTangent, SampleTangent
from .solvers.direct import DirectSolver
from .synapses import LearnerState


@jax.tree_util.register_static
class _Name(str):
    """A string that `jax.jit` accepts in a place where it could also meet a part."""


def _static_if_name(choice: PyTree) -> PyTree:
    return _Name(choice) if isinstance(choice, str) else choice


class Memory(LearnerState):
    """What `learning_step` carries from batch to batch. `initial_memory` makes the first.

    Args:
        tangent_rates: The slow state of the tangent.
        feedback_traces: The slow state of the feedback.
        silenced: Each layer's mask of the interneurons that get no feedback.
        rule_states: The slow state of each layer's rule.
        backward_states: The same for the backward weights between hidden layers.
    """

    silenced: Masks = ()


class Learning(eqx.Module):
    """How a batch becomes a change of weights. The defaults are the paper's.

    The feedback and the tangent are objects, or names. The numbers belong to the names only.

    Args:
        rule: A rule, or a list with one for each layer.
        alpha: The norm of each layer's Q. In layered feedback, the factor at the top.
        jacobian: "feedforward" or "equilibrium", as for `jacobians`.
        feedback: "per-sample", "average", "learned", "random", "layered" or "layered-fixed".
        feedback_decay: The share by which learned feedback decays in a batch.
        tangent: Where the linear rule is exact: "batch", "running", "fixed" or "sample".
        tangent_rate: The inhibitory rate of a fixed tangent, and the first of a running one.
        tangent_decay: The share by which a running tangent moves in a batch.
        feedback_noise: The size of the current from which feedback is learned.
        feedback_norm: "exact", or "probe" to estimate ‖J‖ from one random vector.
    """

    rule: Rule | SlowRule = eqx.field(default=exact_rule, static=True, converter=one_or_each)
    alpha: float = 1.0
    jacobian: JacobianKind = eqx.field(default="feedforward", static=True)
    feedback: Feedback | FeedbackKind = eqx.field(default="per-sample", converter=_static_if_name)
    feedback_decay: float = 0.005
    tangent: Tangent | TangentKind = eqx.field(default="batch", converter=_static_if_name)
    tangent_rate: float = 0.5
    tangent_decay: float = 0.1
    feedback_noise: float = 0.1
    feedback_norm: NormKind = eqx.field(default="exact", static=True)

    def __check_init__(self) -> None:
        check_choice("jacobian", self.jacobian, JacobianKind)
        check_choice("feedback_norm", self.feedback_norm, NormKind)
        if not hasattr(self.feedback, "weights"):
            check_choice("feedback", self.feedback, FeedbackKind)
        if not hasattr(self.tangent, "step"):
            check_choice("tangent", self.tangent, TangentKind)

    def learner(
        self, circuit: Circuit, silenced: Masks = (), noise: Layers | None = None
    ) -> Learner:
        """The objects that the names stand for."""
        feedback, tangent = self.feedback, self.tangent
        if isinstance(feedback, str):
            xi = self.feedback_noise if noise is None else tuple(noise)
            wirings = (c.wiring if isinstance(c, Dale) else c for c in circuit.connections)
            dense = all(isinstance(wiring, Dense) for wiring in wirings)
            exact = PerSampleFeedback if dense else MatrixFreeFeedback
            each = ProbedFeedback if self.feedback_norm == "probe" else exact
            average = AverageFeedback if dense else MatrixFreeAverageFeedback
            feedbacks: dict[str, Feedback] = {
                "per-sample": each(self.alpha, self.jacobian),
                "average": average(self.alpha, self.jacobian),
                "learned": LearnedFeedback(self.alpha, self.feedback_decay, xi),
                "random": RandomFeedback(self.alpha),
                "layered": LayeredFeedback(self.alpha),
                "layered-fixed": LayeredFeedback(self.alpha),
            }
            feedback = feedbacks[feedback]
        if isinstance(tangent, str):
            tangents: dict[str, Tangent] = {
                "batch": BatchTangent(),
                "running": RunningTangent(self.tangent_rate, self.tangent_decay),
                "fixed": FixedTangent(self.tangent_rate),
                "sample": SampleTangent(),
            }
            tangent = tangents[tangent]
        feedback = LesionedFeedback(feedback, silenced) if silenced else feedback
        return Learner(self.rule, feedback, tangent, reciprocal=self.feedback == "layered")


def initial_memory(
    key: PRNGKeyArray,
    network: Network,
    learning: Learning,
    lesion: float = 0.0,
    circuit: Circuit = Circuit(),
) -> Memory:
    """The parts' slow state before the first batch.

    Args:
        key: Chooses any random feedback weights.
        network: The weights, which give the shapes.
        learning: The parts.
        lesion: The share of each layer's interneurons that get no feedback.
        circuit: The cells, if they are not the paper's.

    Returns:
        The `memory` for the first `learning_step`.
    """
    silenced = first_interneurons(circuit, network, lesion) if lesion else ()
    return Memory(**vars(learning.learner(circuit).init(key, circuit, network)), silenced=silenced)


def learning_step(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    learning: Learning = Learning(),
    solver: Solver = DirectSolver(),
    memory: Memory = Memory(),
    noise: Layers | None = None,
    key: PRNGKeyArray | None = None,
) -> Step:
    """Work out the weight changes for one batch.

    Args:
        circuit: The cells and the controller's constants.
        network: The weights.
        inputs: An array (batch, inputs).
        targets: An array (batch, outputs).
        learning: The rule, the feedback and the tangent.
        solver: How the steady states are found.
        memory: From `initial_memory` or the previous step, if a part has slow state.
        noise: For learned feedback, the current ξ into each layer's interneurons.
        key: For a probed norm, and for learned feedback without `noise`.

    Returns:
        Every stage of the step. A sample that is not finite is not `settled`, and has no share in
        the `update`.
    """
    learner = learning.learner(circuit, memory.silenced, noise)
    needed = jax.eval_shape(lambda: learner.init(jax.random.key(0), circuit, network))
    for name, state in vars(needed).items():
        if jax.tree.leaves(state) and not jax.tree.leaves(getattr(memory, name)):
            raise InputError("this variant has slow variables: pass memory=initial_memory(...)")
    is_finite = finite_samples((inputs, targets))
    inputs, targets = kept(is_finite, (inputs, targets), 0)
    step = learner.step(circuit, network, inputs, targets, solver, memory, key, is_finite)
    each = ("open_loop", "closed_loop", "control_cost", "settled")
    return dataclasses.replace(
        step,
        **{name: kept(is_finite, getattr(step, name), jnp.nan) for name in each},
    )
