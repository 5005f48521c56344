"""A rule that keeps a trace. This is the stream's own rule, as a user would write it.

disinhibit train --config examples/stream.toml --rule examples/trace_rule.py:OwnTrace
"""

import equinox as eqx

from disinhibit import Activity, Circuit, Settings, Trace, linear_error, train


class OwnTrace(eqx.Module):
    """Compares inhibition with a trace of the cell's rate, which lags as the interneuron does."""

    def traces(self, circuit: Circuit, layer: Activity) -> dict[str, Trace]:
        return {"slow_rate": Trace(layer.r_exc, circuit.tau_inh, unit="10 Hz")}

    def __call__(self, circuit: Circuit, layer: Activity) -> tuple:
        error = linear_error(layer.traces["slow_rate"], layer.r_inh, layer.threshold)
        return layer.hebbian(error * circuit.excitatory.slope(layer.u_exc))


if __name__ == "__main__":
    tonic = Settings(hidden=(64,), gamma_exc=-12, gamma_inh=-12, feedback="layered")
    model = train(tonic.replace(stream=True, epochs=2, learning_rate=1.0), rule=OwnTrace())
    print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
