"""Assemblies: n excitatory cells share one interneuron, as about four do in cortex.

With m the mean rate of an assembly's cells,

    τE duᴱⱼ/dt = −uᴱⱼ + aⱼ + κ m − rᴵ
    τI duᴵ/dt  = −uᴵ + m − q

n = 1 and κ = 0 is the paper's pair. The rules compare inhibition with m, not with the cell's own
rate. With κ = 1 the cell receives m as recurrent excitation, so that error is local.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import dynamics, learning
from ..activation import Matrix, Vector
from ..dynamics import Circuit, Controller, Network, State, control_signal, output_error
from ..equilibrium import Equilibrium, Solver, find_root, nudged, wait
from ..feedback import JacobianKind, feedback_weights
from ..plasticity import Activity, Rule, control_cost, readout_rule
from . import stability


class Assembly(NamedTuple):
    """Cells are grouped `size` in a row. Each method stands in for the paper's of that name."""

    size: int = 1
    kappa: float = 0.0

    def mean(self, of_cells: Vector) -> Vector:
        """A value for each assembly."""
        return of_cells.reshape(-1, self.size).mean(axis=1)

    def spread(self, of_interneurons: Vector) -> Vector:
        """A copy for each cell."""
        return np.repeat(of_interneurons, self.size, axis=0)

    def vector_field(
        self, circuit: Circuit, network: Network, inputs: Vector, controller: Controller | None
    ) -> Callable[[State], State]:
        """The paper's equations, with each cell paired with a copy of the shared interneuron."""
        paired = dynamics.vector_field(circuit, network, inputs, self._copied(controller))

        def velocity(state: State) -> State:
            rates = list(map(circuit.excitatory.rate, state.u_exc))
            return self._pooled(circuit, paired(self._paired(state)), rates)

        return velocity

    def linearised_dynamics(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Vector,
        state: State,
        controller: Controller | None = None,
    ) -> Matrix:
        """`vector_field`, differentiated at `state`."""
        pairs = self._paired(state)
        a = stability.linearised_dynamics(circuit, network, inputs, pairs, self._copied(controller))
        slopes = list(map(circuit.excitatory.slope, state.u_exc))

        def response(change: State) -> Vector:
            rates = [slope * du for slope, du in zip(slopes, change.u_exc, strict=True)]
            paired = pairs.like(a @ self._paired(change).flatten())
            return self._pooled(circuit, paired, rates).flatten()

        return np.column_stack([response(state.like(e)) for e in np.eye(len(state.flatten()))])

    def rest(self, circuit: Circuit, drive: Vector, current: Vector) -> Vector:
        """At a steady state uᴱⱼ = aⱼ + s, where s = κ m − rᴵ is the same for a whole assembly.

        If κ βE ≤ 1, s outgrows κ m − rᴵ. So there is one root, and bisection finds it.
        """

        def surplus(s: Vector) -> Vector:
            m = self.mean(circuit.excitatory.rate(drive + self.spread(s)))
            return s - self.kappa * m + circuit.inhibitory.rate(m - current)

        high = np.ones_like(current)
        for _ in range(64):
            high = np.where((surplus(-high) < 0) & (surplus(high) > 0), high, 2 * high)
        low = -high
        for _ in range(64):
            middle = (low + high) / 2
            low, high = np.where(surplus(middle) > 0, (low, middle), (middle, high))
        return drive + self.spread(high)

    def open_loop(
        self, circuit: Circuit, network: Network, inputs: Vector, solver: Solver = "direct"
    ) -> Equilibrium:
        """Rest without control."""
        cells, none = list(map(np.zeros_like, network.biases)), np.zeros(len(network.readout))
        start = State(cells, list(map(self.mean, cells)), none, none)
        if solver == "ode":
            field = self.vector_field(circuit, network, inputs, None)
            state, settled = wait(circuit, field, start)
            return Equilibrium(state, none, settled)
        state = self._held(circuit, network, inputs, start.u_inh, none)
        return Equilibrium(state, none, bool(np.isfinite(state.output).all()))

    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Vector,
        controller: Controller,
        start: State,
        solver: Solver = "direct",
    ) -> Equilibrium:
        """Rest under control. Q has a row for each interneuron."""
        outputs, gain = len(start.output), circuit.k_p + circuit.k_i

        def error(state: State) -> Vector:
            return output_error(circuit.loss, state.output, controller.targets)

        def held(c: Vector) -> State:
            state = self._held(circuit, network, inputs, controller.currents(c), c)
            return state._replace(integral=error(state))

        if solver == "direct":
            tolerance = 1e-13 * (1 + gain * np.abs(start.flatten()).max())
            control, found = find_root(lambda c: c - gain * held(c).integral, outputs, tolerance)
            return Equilibrium(held(control), control, found)
        field = self.vector_field(circuit, network, inputs, controller)
        end, found = wait(circuit, field, nudged(start))
        return Equilibrium(end, control_signal(circuit, error(end), end.integral), found)

    def jacobians(
        self, circuit: Circuit, network: Network, state: State, kind: JacobianKind = "feedforward"
    ) -> list[Matrix]:
        """J = ∂y/∂uᴵ, (outputs, interneurons). `feedforward` ignores both loops of an assembly."""
        result, downstream = [], network.readout
        for i in reversed(range(len(network.weights))):
            exc = np.diag(circuit.excitatory.slope(state.u_exc[i]))
            inhibition = self.spread(np.diag(circuit.inhibitory.slope(state.u_inh[i])))
            members = self.spread(np.eye(len(state.u_inh[i])))
            loop = (self.kappa * members - inhibition) @ members.T / self.size  # From rᴱ to uᴱ.
            gain = (
                exc if kind == "feedforward" else exc @ np.linalg.inv(np.eye(len(exc)) - loop @ exc)
            )
            result.append(-downstream @ gain @ inhibition)
            downstream = downstream @ gain @ network.weights[i]
        return result[::-1]

    def layer_activities(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Vector,
        u_exc: list[Vector],
        u_inh: list[Vector],
        tangents: list[Vector],
    ) -> list[Activity]:
        """What the rules see. In place of rᴱ it is m: with its own rate, a cell learns nothing."""
        shared = list(map(self.spread, u_inh)), list(map(self.spread, tangents))
        layers = learning.layer_activities(circuit, network, inputs, u_exc, *shared)
        return [layer._replace(r_exc=self.spread(self.mean(layer.r_exc))) for layer in layers]

    def feedback(self, alpha: float, kind: JacobianKind, average: bool) -> learning.Feedback:
        """The paper's per-sample or average Q, from these Jacobians."""

        def weights(circuit: Circuit, network: Network, steady: list[State]) -> list[list[Matrix]]:
            each = [self.jacobians(circuit, network, state, kind) for state in steady]
            mean = [np.mean(layer, axis=0) for layer in zip(*each, strict=True)]
            return [feedback_weights(mean if average else own, alpha) for own in each]

        return weights

    def learn_from_batch(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Matrix,
        targets: Matrix,
        rule: Rule,
        feedback: learning.Feedback,
        tangent: learning.Tangent,
        solver: Solver,
    ) -> learning.Step:
        """The paper's step, stage for stage."""
        free = [self.open_loop(circuit, network, x, solver) for x in inputs]
        steady = [state for state, _, _ in free]
        controllers = list(map(Controller, targets, feedback(circuit, network, steady)))
        by_layer = map(np.array, zip(*(state.u_inh for state in steady), strict=True))
        tangents = zip(*tangent(list(map(circuit.inhibitory.rate, by_layer))), strict=True)

        held, seen, readout, costs = [], [], [], []
        for x, controller, start, own in zip(inputs, controllers, steady, tangents, strict=True):
            held.append(self.closed_loop(circuit, network, x, controller, start, solver))
            (u_exc, u_inh, y, _), control, _ = held[-1]
            seen.append(self.layer_activities(circuit, network, x, u_exc, u_inh, list(own)))
            readout.append(readout_rule(network.readout, y, circuit.excitatory.rate(u_exc[-1])))
            costs.append(control_cost([*controller.currents(control), control]))
        update = Network(*learning.mean_changes(circuit, rule, seen), np.mean(readout, axis=0))
        return learning.Step(free, controllers, held, seen, update, costs)

    def _held(
        self,
        circuit: Circuit,
        network: Network,
        rate: Vector,
        currents: list[Vector],
        control: Vector,
    ) -> State:
        state = State([], [], control, np.zeros_like(control))
        for w, b, current in zip(network.weights, network.biases, currents, strict=True):
            state.u_exc.append(self.rest(circuit, w @ rate + b, current))
            rate = circuit.excitatory.rate(state.u_exc[-1])
            state.u_inh.append(self.mean(rate) - current)
        return state._replace(output=network.readout @ rate + control)

    def _paired(self, state: State) -> State:
        return state._replace(u_inh=list(map(self.spread, state.u_inh)))

    def _copied(self, controller: Controller | None) -> Controller | None:
        if controller is None:
            return None
        targets, feedback, injected = controller
        return Controller(
            targets, list(map(self.spread, feedback)), injected and list(map(self.spread, injected))
        )

    def _pooled(self, circuit: Circuit, paired: State, rates: list[Vector]) -> State:
        """From the pairs' velocity: the cells gain κ m, and the interneuron's copies merge."""
        recurrent = (self.kappa * self.spread(self.mean(r)) / circuit.tau_exc for r in rates)
        du_exc = [du + more for du, more in zip(paired.u_exc, recurrent, strict=True)]
        return paired._replace(u_exc=du_exc, u_inh=list(map(self.mean, paired.u_inh)))
