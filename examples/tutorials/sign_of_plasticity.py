# %% [markdown]
# # 5. The sign of plasticity, in spikes
#
# The paper claims that dis-inhibition decides whether a pairing strengthens or weakens a synapse.
# We test that as an experimenter would, on a [spiking circuit](../../docs/stream.md) that has
# learned the digits from an unbroken stream.
#
# ## Raise the circuit

# %%
import matplotlib.pyplot as plt

from disinhibit import Settings, simulate, train

settings = Settings(
    stream=True,
    spikes=("exc", "inh"),
    vip=8,  # A unit of rate is 10 Hz.
    hidden=(64,),
    rule="linear",
    feedback="layered",
    gamma_inh=-12,
    gamma_exc=-12,
    alpha=30,
    potential_scale=4,
    epochs=3,
    schedule="cosine",
    learning_rate=0.5,
    readout_rate=0.08,
)
model = train(settings)
print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")

# %% [markdown]
# ## Pair
#
# A digit is the presynaptic activity. A clamp makes every excitatory cell fire at 20 Hz, so the
# pairing is the same each time. Only the VIP cells differ: silenced, at rest, or driven.

# %%
conditions = {"VIP silenced": 0, "VIP at rest": 8, "VIP driven": 16}
experiments = {
    name: simulate(
        model,
        {
            "duration": 0.5,
            "clamp": [{"population": "exc", "rate": 2}, {"population": "vip", "rate": rate}],
            "plasticity": {"start": 0.1},
        },
    )
    for name, rate in conditions.items()
}

# %%
figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(9, 3.5), layout="constrained")
for column, (name, traces) in zip(axes.T, experiments.items(), strict=True):
    for axis, population in zip(column, ("exc", "inh"), strict=True):
        _, cell, time = traces[f"spikes_{population}_1"].T
        axis.plot(time[cell < 8], cell[cell < 8], "|", color="black", markeredgewidth=0.6)
        axis.set(ylabel=f"{population} cell")
    column[0].set_title(f"{name}: mean ΔW = {traces['weight_change_1'].mean():+.4f}")
    column[1].set_xlabel("time (s)")
plt.show()

# %% [markdown]
# The excitatory cells fire the same spikes in all three. With the VIP cells silenced the
# interneurons fire more than that firing explains, and the synapses weaken. With them driven the
# interneurons fire less, and the synapses strengthen.
#
# `disinhibit figure sign-of-plasticity` repeats this
# [over a range of rates](../../docs/stream.md#the-sign-of-plasticity-without-noise).
