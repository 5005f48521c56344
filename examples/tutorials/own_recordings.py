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
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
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
scratch.cleanup()

ConfusionMatrixDisplay.from_predictions(shown, decoded, cmap="Blues", colorbar=False)
plt.gca().set(xlabel="decoded direction (°)", ylabel="shown direction (°)")
plt.show()
print(f"{np.mean(decoded == shown):.1%} of the new trials are right")

# %% [markdown]
# The mistakes fall on neighbouring directions, as they must with tuning this broad.
