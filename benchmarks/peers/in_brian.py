"""The same circuits in Brian 2's compiled standalone mode. This imports nothing of the project.

    python in_brian.py stream|lif|pulse PROBLEM.npz RESULT.npz

Brian gets our short cuts: the first layer's drive and the weights' change are computed once for
each stimulus. Constants are the defaults, and there is one hidden layer.
"""

import sys
import tempfile
from typing import Any

import brian2 as b2  # type: ignore[import-not-found]
import numpy as np
from brian2 import ms

Setup = tuple[Any, float, dict[str, Any], Any]  # A network, its duration, names, and its results.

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
INTEGRATE_AND_FIRE = """
dv/dt = (input - v) / tau + 0.3 * sqrt(dt / tau * (2 - dt / tau)) * {noise} : 1 (unless refractory)
ds/dt = -s / (10*ms) : 1
sent : 1
other : 1 (linked)
"""
CALIBRATION = """
input = 0.5 + a - 0.05 * other : 1
dtrace/dt = (s - trace) / (10*ms) : 1
dexcitation/dt = trace / stimulus : 1
dinhibition/dt = other / stimulus : 1
dactivity/dt = taught(t) * s / dt : 1
a : 1
b : 1
q : 1
factor : 1
delta : 1
mean_exc : 1
mean_inh : 1
"""
CALIBRATE = """
miss = mean_inh - inhibition + delta * (excitation - mean_exc)
factor = int(t > 1.5 * stimulus) * miss * stimulus / ms / (1 + exp((gate - a) / gate_width))
seen = clip(t / stimulus, 1, memory)
mean_exc += (excitation - mean_exc) / seen
mean_inh += (inhibition - mean_inh) / seen
shortfall = int(t > 0*ms) * (1 - 10 * excitation / target_rate)
delta = clip(delta + delta_rate * shortfall, 0, steepest)
excitation = 0
inhibition = 0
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


def stream(given: Any) -> Setup:
    spikes = given["spikes"]
    events = {"exc": "ve >= 1", "inh": "vi >= 1"} if spikes else {}
    equations = PAIR + SYNAPSE + (SPIKES if spikes else RATES)
    cells = b2.NeuronGroup(len(given["biases"]), equations, method="euler", events=events)
    if spikes:
        cells.ve, cells.vi = given["phases"]
        cells.exc = cells.inh = np.logaddexp(0, 12)
        cells.run_on_event("exc", "exc += 10 * floor(ve); ve -= floor(ve)")
        cells.run_on_event("inh", "inh += 10 * floor(vi); vi -= floor(vi)")
    # What a cell sends is computed once for the cell, not once for each of its synapses.
    cells.run_regularly("sent = exc", when="groups", order=-3)
    monitors = {event: b2.EventMonitor(cells, event) for event in events if given["record"]}
    return learning(given, cells, monitors, {"gamma": -12, "scale": b2.TimedArray([1.0], ms)})


def lif(given: Any) -> Setup:
    """With the given normal numbers if there are any, and otherwise with Brian's own."""
    stimulus, groups = int(given["waiting"] + given["taught"]) * ms, {}
    own_equations = {
        "exc": CALIBRATION,
        "inh": "input = 0.8 + 0.05 * (other - q) : 1\nq : 1 (linked)",
    }
    for name, tau in (("exc", 20 * ms), ("inh", 10 * ms)):
        own, noise = {"tau": tau}, "xi / sqrt(dt)"
        if given["record"]:
            own["normal"], noise = b2.TimedArray(given[f"normal_{name}"], ms), "normal(t, i) / dt"
        groups[name] = b2.NeuronGroup(
            len(given["biases"]),
            INTEGRATE_AND_FIRE.format(noise=noise) + own_equations[name],
            method="euler",
            threshold="v >= 1",
            reset="v = 0; s += 10",
            refractory=3 * ms,  # Brian counts from the start of the step that has the spike.
            namespace=own,
        )
        groups[name].run_regularly("sent = s", when="groups", order=-3)
        groups[name].run_regularly("v = clip(v, -2, inf)", when="before_thresholds")
    exc, inh = groups.values()
    exc.other, inh.other = b2.linked_var(inh, "sent"), b2.linked_var(exc, "sent")
    inh.q, exc.delta = b2.linked_var(exc, "q"), given["delta"]
    exc.run_regularly(CALIBRATE, dt=stimulus, when="start", order=-1)

    mean_powers = [0.0]
    for seen, x in enumerate(given["inputs"], 1):
        mean_powers.append(mean_powers[-1] + (x @ x - mean_powers[-1]) / min(seen, given["memory"]))
    scales = [0, *(given["input_power"] / np.array(mean_powers[1:]))]
    constants = ("gate", "gate_width", "memory", "target_rate", "delta_rate", "steepest")
    names = {key: float(given[key]) for key in constants}
    names |= {"stimulus": stimulus, "scale": b2.TimedArray(scales, stimulus)}
    monitors = {name: b2.SpikeMonitor(group) for name, group in groups.items() if given["record"]}
    return learning(given, exc, monitors, names, inh)


def learning(
    given: Any, cells: Any, monitors: dict[str, Any], names: dict[str, Any], *others: Any
) -> Setup:
    """The stream around some hidden cells: inputs, readout, controller and weight changes."""
    stimuli, (outputs, n) = len(given["inputs"]), given["readout"].shape
    waiting, taught = int(given["waiting"]), int(given["taught"])
    stimulus, is_taught = (waiting + taught) * ms, np.repeat([0.0, 1.0], [waiting, taught])
    names |= {key: float(given[key]) for key in ("alpha", "rate", "readout_rate", "decay")}
    names |= {key: b2.TimedArray(given[key], stimulus) for key in ("inputs", "targets")}
    names |= {"taught": b2.TimedArray(np.tile(is_taught, stimuli + 1), ms)}

    cells.b = given["biases"]
    senses = b2.NeuronGroup(given["inputs"].shape[1], "x : 1")
    output = b2.NeuronGroup(outputs, OUTPUT, method="euler")
    softmax = b2.NeuronGroup(1, "total : 1", order=-4)
    output.total = b2.linked_var(softmax, "total", index=np.zeros(outputs, int))
    pool = all_to_all(
        output, softmax, "total_post = exp(y_pre) : 1 (summed)", np.ones((1, outputs))
    )
    output.run_regularly("signal = alpha * c", when="groups", order=-3)
    first = all_to_all(senses, cells, "", given["weights"])
    up = all_to_all(cells, output, "summed_post = w * sent_pre : 1 (summed)", given["readout"])
    down = all_to_all(output, cells, "q_post = w * signal_pre : 1 (summed)", given["backward"].T)

    loss = "decay * w * int(t > 0*ms)"
    once = [  # Between two stimuli, in this order.
        (first, f"w += rate * scale(t) / {taught} * factor_post * x_pre"),
        (up, f"w += readout_rate * control_post * activity_pre / {taught**2} - {loss}"),
        (down, f"w += readout_rate * control_pre * activity_post / {taught**2} - {loss}"),
        (cells, f"b += rate * factor / {taught}; a = b; factor = 0; activity = 0"),
        (output, "control = 0"),
        (senses, "x = inputs(t, i)"),
        (first, "a_post += w * x_pre"),
    ]
    for order, (group, code) in enumerate(once):
        group.run_regularly(code, dt=stimulus, when="start", order=order, name=f"once_{order}")

    def results() -> dict[str, Any]:
        found = {"weights": first.w[:].reshape(-1, n).T, "readout": up.w[:].reshape(n, -1).T}
        return found | {name: np.column_stack([m.i[:], m.t_[:]]) for name, m in monitors.items()}

    groups = senses, cells, output, softmax, pool, first, up, down, *others, *monitors.values()
    duration = float(stimulus * stimuli + ms)  # One more step applies the last change.
    return b2.Network(*groups), duration, names, results


def pulse(given: Any) -> Setup:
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
        network, duration, names, results = {"stream": stream, "lif": lif, "pulse": pulse}[kind](
            given
        )
        network.run(duration * b2.second, namespace=names)
        times = [b2.device._last_run_time]  # Without building, loading and saving.
        for _ in range(2):
            b2.device.run()
            times.append(b2.device._last_run_time)
        np.savez(result, seconds=min(times), **results())


if __name__ == "__main__":
    main(*sys.argv[1:])
