# %% [markdown]
# # 2. Decode your own recordings
#
# We train a circuit to tell which of eight directions was shown, from the spike counts of 60
# neurons. **The counts are simulated.** Put your own table in their place, and the rest stays.
#
# ## The data
#
# Each neuron is tuned to a direction and fires Poisson spikes. A gain that all neurons share
# changes from trial to trial, as arousal would.

# %%
import csv
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pynwb
from sklearn.metrics import ConfusionMatrixDisplay

from eqx_impl.training import Settings, load_model, train

random = np.random.default_rng(0)
preferred = np.sort(random.uniform(0, 360, 60))


def record(trials: int) -> tuple[np.ndarray, np.ndarray]:
    directions = 45 * random.integers(8, size=trials)
    tuning = 2 + 1.5 * np.cos(np.radians(directions[:, None] - preferred))
    return random.poisson(random.gamma(10, 0.1, (trials, 1)) * tuning), directions


counts, directions = record(2000)
figure, axis = plt.subplots(figsize=(7, 3), layout="constrained")
image = axis.imshow(counts[np.argsort(directions[:300])].T, aspect="auto", cmap="Greys")
axis.set(xlabel="300 trials, sorted by direction", ylabel="neuron")
figure.colorbar(image, label="spikes")
plt.show()

# %% [markdown]
# A table has a row for each trial. CSV is one of [many formats](../../docs/data.md).

# %%
scratch = tempfile.TemporaryDirectory()
table, run = Path(scratch.name, "trials.csv"), Path(scratch.name, "run")
with table.open("w", newline="") as file:
    header = [*(f"neuron_{n}" for n in range(60)), "direction"]
    csv.writer(file).writerows([header, *np.column_stack([counts, directions])])

# %% [markdown]
# ## Train
#
# The directions are numbers, so we say that they are classes. The table is split into training,
# validation and test trials, and each column is standardised. In a shell, this is
# `disinhibit train --dataset trials.csv --target direction --task classification …`.

# %%
settings = Settings().replace(
    dataset=str(table), target="direction", task="classification", hidden=32, epochs=30
)
model = train(settings, out=run)
print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%; chance is 12.5%")

# %% [markdown]
# ## Look at the run
#
# Accuracy is measured with the controller off. The control cost says how much help the network
# still needed. A negative growth rate means that the checked resting states were stable.

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for axis, key in zip(axes, ("validation_accuracy", "control_cost"), strict=True):
    axis.plot(range(1, 31), [epoch[key] for epoch in model.history])
    axis.set(xlabel="epoch", ylabel=key.replace("_", " "))
plt.show()
last = model.history[-1]
print(f"Unsettled trials: {last['unsettled']}. Growth rate: {last['growth_rate']:.1f} /s")
print("The run folder holds", ", ".join(sorted(path.name for path in run.glob("[!.]*"))))

# %% [markdown]
# `disinhibit inspect RUN` goes [further](../../docs/cli.md#inspect).
#
# ## Predict
#
# The folder is all that is needed later. It remembers the scaling, so pass raw counts.

# %%
new_counts, shown = record(800)
decoded = load_model(run).predict(new_counts).astype(int)

ConfusionMatrixDisplay.from_predictions(shown, decoded, cmap="Blues", colorbar=False)
plt.gca().set(xlabel="decoded direction (°)", ylabel="shown direction (°)")
plt.show()
print(f"{np.mean(decoded == shown):.1%} of the new trials are right")

# %% [markdown]
# The mistakes fall on neighbouring directions, as they must with tuning this broad.
#
# ## From an NWB file
#
# Labs keep spike times, not counts. We write 800 simulated trials as NWB, in blocks of five
# with one direction each. Every neuron's excitability drifts from block to block. A second column,
# `coin`, is a toss for each block, and has nothing to do with the spikes.

# %%
session = pynwb.NWBFile("simulated", "tutorial", datetime(2024, 1, 1, tzinfo=UTC))
for column in ("direction", "coin", "block"):
    session.add_trial_column(column, column)
blocks = np.arange(800) // 5
directions, coins = 90 * random.permutation(np.arange(160) % 4), random.integers(2, size=160)
for trial, block in enumerate(blocks):
    labels = {"direction": directions[block], "coin": coins[block], "block": block}
    session.add_trial(start_time=2.0 * trial, stop_time=2.0 * trial + 1, **labels)
for angle in preferred:
    rates = (20 + 15 * np.cos(np.radians(directions - angle))) * random.gamma(4, 0.25, 160)
    starts = np.repeat(2.0 * np.arange(800), random.poisson(rates[blocks]))
    session.add_unit(spike_times=np.sort(starts + random.uniform(size=len(starts))))
with pynwb.NWBHDF5IO(nwb := Path(scratch.name, "session.nwb"), "w") as io:
    io.write(session)

# %% [markdown]
# In a shell: `disinhibit train --dataset session.nwb --target direction --window 0,0.5
# --bin-width 0.25 --group block`. Trials of one block resemble each other, so `--group` keeps each
# block in one split. See what happens without it.

# %%
settings = settings.replace(dataset=nwb, window=(0, 0.5), bin_width=0.25, learning_rate=0.01)
for target, group in (("direction", "block"), ("coin", "block"), ("coin", None)):
    last = train(settings.replace(target=target, group=group)).history[-1]
    print(f"{target}, grouped by {group}: {last['test_accuracy']:.0f}%")
scratch.cleanup()

# %% [markdown]
# The direction is decoded in blocks that training never saw, and the coin is not: with only 32
# test blocks, chance scatters widely about 50%. Without groups the coin seems to be decoded too.
# The network has only learned to recognise the blocks, and the warning says so.
