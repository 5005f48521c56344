# %% [markdown]
# # 4. Write a cell type, train it, silence it
#
# Cortex has fast interneurons beside the slow ones that feedback reaches. We add such a cell to
# each pair, let the circuit learn, and then switch the new cells off, as light would in a lab.
#
# ## Write the equations
#
# A microcircuit names its populations and says how their potentials move. Where it settles, and how
# the controller should steer it, [follow from that](../../docs/api.md#a-microcircuit).

# %%
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

from disinhibit import Microcircuit, Settings, simulate, train

Cells = dict[str, Array]


class WithFastCells(Microcircuit):
    populations = ("exc", "inh", "fast")
    strength: float = 2.0

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        inhibition = r["inh"] + self.strength * r["fast"]
        return {
            "exc": (drive - inhibition - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
            "fast": (r["exc"] - u["fast"]) / 0.002,
        }


# %% [markdown]
# ## Train it

# %%
settings = Settings(hidden=(64,), epochs=30, learning_rate=0.02, stability_samples=0)
model = train(settings, microcircuit=WithFastCells())
print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")

# %% [markdown]
# ## Silence it
#
# A [protocol](../../docs/simulation.md) holds the fast cells' rate at zero for 150 ms, while the
# circuit looks at each of 300 test digits.

# %%
light = {"population": "fast", "start": 0.05, "stop": 0.2, "rate": 0}
traces = simulate(
    model, {"samples": list(range(300)), "duration": 0.35, "step": 0.0005, "clamp": light}
)

right = np.array(model.encoding.classes)[traces["output"].argmax(-1)] == traces["targets"][:, None]
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
for name in ("exc_1", "inh_1", "fast_1"):
    top.plot(traces["time"], traces[name].mean(axis=(0, 2)), label=name)
bottom.plot(traces["time"], 100 * right.mean(axis=0), color="black")
for axis in (top, bottom):
    axis.axvspan(0.05, 0.2, color="gold", alpha=0.2)
top.set(ylabel="mean rate")
top.legend()
bottom.set(xlabel="time (s)", ylabel="digits right (%)", ylim=(0, 100))
plt.show()

# %% [markdown]
# Without their fast inhibition the excitatory cells fire twice as much, and the slow interneurons
# follow them. The answers stay as good: these cells only set a gain.
#
# Saved in a file, the same class works on the command line:
# `disinhibit train --microcircuit my_cells.py:WithFastCells --set microcircuit.strength=1`.
