"""The same circuits in Brian 2's compiled standalone mode. This imports nothing of the project.

    python in_brian.py stream|pulse PROBLEM.npz RESULT.npz

Brian gets our short cuts: the first layer's drive and the weights' change are computed once for
each stimulus. Constants are the defaults, and there is one hidden layer.
"""

import sys
import tempfile
from typing import Any

import brian2 as b2  # type: ignore[import-not-found]
import numpy as np
from brian2 import ms

STIMULUS, TAUGHT = 150 * ms, 80

RATES = """
exc = phi_exc : 1
inh = phi_inh : 1
current = q : 1
error = (trace - inh - gamma) / (1 + exp(gamma - ue)) : 1
"""
SPIKES = """
dve/dt = 10*Hz * phi_exc : 1
dvi/dt = 10*Hz * phi_inh : 1
dexc/dt = -exc / (10*ms) : 1
dinh/dt = -inh / (10*ms) : 1
duv/dt = (q - uv) / (5*ms) : 1
dlate/dt = (trace - late) / (10*ms) : 1
dslow/dt = (a - slow) / (20*ms) : 1
current = clip(8 + uv, 0, inf) - 8 : 1
error = (late - inh - gamma) / (1 + exp(gamma + log(1 + exp(-gamma)) - slow)) : 1
"""
PAIR = """
phi_exc = clip(ue - gamma, 0, inf) + log1p(exp(-abs(ue - gamma))) : 1
phi_inh = clip(ui - gamma, 0, inf) + log1p(exp(-abs(ui - gamma))) : 1
due/dt = (a - inh - ue) / (20*ms) : 1
dui/dt = (exc - current - ui) / (5*ms) : 1
a : 1
"""
SYNAPSE = """
dtrace/dt = (exc - trace) / (5*ms) : 1
dfactor/dt = error / dt : 1
dactivity/dt = taught(t) * exc / dt : 1
sent : 1
q : 1
b : 1
"""
OUTPUT = """
miss = taught(t) * (targets(t, i) - exp(y) / total) : 1
c = taught(t) * (0.2 * miss + 0.4 * integral) : 1
dy/dt = (summed + c - y) / (20*ms) : 1
dintegral/dt = (miss - integral) / (100*ms) : 1
dcontrol/dt = c / dt : 1
summed : 1
total : 1 (linked)
signal : 1
"""


def all_to_all(pre: Any, post: Any, model: str, weights: np.ndarray) -> Any:
    """`weights` are (post, pre)."""
    synapses = b2.Synapses(pre, post, "w : 1\n" + model)
    synapses.connect()
    synapses.w = weights.T.ravel()
    return synapses


def stream(given: Any) -> tuple[Any, float, dict[str, Any], Any]:
    spikes, stimuli, (outputs, n) = given["spikes"], len(given["inputs"]), given["readout"].shape
    names = {key: float(given[key]) for key in ("alpha", "rate", "readout_rate", "decay")}
    names |= {key: b2.TimedArray(given[key], STIMULUS) for key in ("inputs", "targets")}
    names |= {
        "gamma": -12,
        "taught": b2.TimedArray(np.tile(1.0 * (np.arange(150) >= 70), stimuli + 1), ms),
    }

    events = {"exc": "ve >= 1", "inh": "vi >= 1"} if spikes else {}
    equations = PAIR + SYNAPSE + (SPIKES if spikes else RATES)
    cells = b2.NeuronGroup(n, equations, method="euler", events=events)
    cells.b = given["biases"]
    if spikes:
        cells.ve, cells.vi = given["phases"]
        cells.exc = cells.inh = np.logaddexp(0, 12)
        cells.run_on_event("exc", "exc += 10 * floor(ve); ve -= floor(ve)")
        cells.run_on_event("inh", "inh += 10 * floor(vi); vi -= floor(vi)")
    senses = b2.NeuronGroup(given["inputs"].shape[1], "x : 1")
    output = b2.NeuronGroup(outputs, OUTPUT, method="euler")
    softmax = b2.NeuronGroup(1, "total : 1", order=-4)
    output.total = b2.linked_var(softmax, "total", index=np.zeros(outputs, int))
    pool = all_to_all(
        output, softmax, "total_post = exp(y_pre) : 1 (summed)", np.ones((1, outputs))
    )
    # What a cell sends is computed once for the cell, not once for each of its synapses.
    cells.run_regularly("sent = exc", when="groups", order=-3)
    output.run_regularly("signal = alpha * c", when="groups", order=-3)
    first = all_to_all(senses, cells, "", given["weights"])
    up = all_to_all(cells, output, "summed_post = w * sent_pre : 1 (summed)", given["readout"])
    down = all_to_all(output, cells, "q_post = w * signal_pre : 1 (summed)", given["backward"].T)

    loss = "decay * w * int(t > 0*ms)"
    once = [  # Between two stimuli, in this order.
        (first, f"w += rate * factor_post / {TAUGHT} * x_pre"),
        (
            up,
            f"w += readout_rate * control_post * activity_pre / {TAUGHT**2} - {loss}",
        ),
        (
            down,
            f"w += readout_rate * control_pre * activity_post / {TAUGHT**2} - {loss}",
        ),
        (cells, f"b += rate * factor / {TAUGHT}; a = b; factor = 0; activity = 0"),
        (output, "control = 0"),
        (senses, "x = inputs(t, i)"),
        (first, "a_post += w * x_pre"),
    ]
    for order, (group, code) in enumerate(once):
        group.run_regularly(code, dt=STIMULUS, when="start", order=order, name=f"once_{order}")
    monitors = [b2.EventMonitor(cells, event) for event in events if given["record"]]

    def results() -> dict[str, Any]:
        found = {"weights": first.w[:].reshape(-1, n).T, "readout": up.w[:].reshape(n, -1).T}
        return found | {m.event: np.column_stack([m.i[:], m.t_[:]]) for m in monitors}

    network = b2.Network(senses, cells, output, softmax, pool, first, up, down, monitors)
    return network, 0.15 * stimuli + 0.001, names, results  # One more step applies the last change.


def pulse(given: Any) -> tuple[Any, float, dict[str, Any], Any]:
    """The paper's pairs without control. In the second quarter the interneurons get a current."""
    duration, (outputs, n) = float(given["duration"]), given["readout"].shape
    equations = (
        PAIR + "exc = phi_exc : 1 (constant over dt)\ninh = phi_inh : 1\ncurrent = -pulse(t) : 1"
    )
    cells = b2.NeuronGroup(n, equations, method="euler")
    cells.a, cells.ue, cells.ui = given["drive"], given["u_exc"], given["u_inh"]
    output = b2.NeuronGroup(
        outputs, "dy/dt = (summed - y) / (20*ms) : 1\nsummed : 1", method="euler"
    )
    output.y = given["output"]
    up = all_to_all(cells, output, "summed_post = w * exc_pre : 1 (summed)", given["readout"])
    monitor = b2.StateMonitor(output, "y", record=True, dt=ms)
    names = {"gamma": 0, "pulse": b2.TimedArray([0, 2.0, 0, 0], duration / 4 * b2.second)}
    return b2.Network(cells, output, up, monitor), duration, names, lambda: {"output": monitor.y.T}


def main(kind: str, problem: str, result: str) -> None:
    given = dict(np.load(problem))
    b2.BrianLogger.log_level_error()
    b2.prefs.core.default_float_dtype = given["readout"].dtype.type
    with tempfile.TemporaryDirectory() as folder:
        b2.set_device("cpp_standalone", directory=folder)
        b2.defaultclock.dt = float(given["step"]) * b2.second
        network, duration, names, results = {"stream": stream, "pulse": pulse}[kind](given)
        network.run(duration * b2.second, namespace=names)
        times = [b2.device._last_run_time]  # Without building, loading and saving.
        for _ in range(2):
            b2.device.run()
            times.append(b2.device._last_run_time)
        np.savez(result, seconds=min(times), **results())


if __name__ == "__main__":
    main(*sys.argv[1:])
