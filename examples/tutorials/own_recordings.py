# %% [markdown]
# # 2. Decode your own recordings
#
# We train a circuit to tell which of eight directions was shown, from the spikes of 60 neurons.
# **The spikes are simulated.** Put your own file in their place, and the rest stays.
#
# ## See what is read
#
# A misread file shows in training only as a poor accuracy. So start with `disinhibit data`, which
# takes the data flags of `train` and trains nothing. First we need a file: 1,200 trials in NWB, in
# blocks of five with one direction each. Each neuron is tuned to a direction and responds for half
# a second. Its excitability drifts from block to block.

# %%
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pynwb
from sklearn.metrics import ConfusionMatrixDisplay

from disinhibit import Settings, load_model, train

random, scratch = np.random.default_rng(0), tempfile.TemporaryDirectory()
preferred = np.sort(random.uniform(0, 360, 60))


def record(name: str, blocks: int) -> Path:
    session = pynwb.NWBFile("simulated", name, datetime(2024, 1, 1, tzinfo=UTC))
    for column in ("direction", "coin", "block"):
        session.add_trial_column(column, column)
    directions = 45 * random.permutation(np.arange(blocks) % 8)
    coins, starts = random.integers(2, size=blocks), 2.0 * np.arange(5 * blocks)
    for start, block in zip(starts, np.arange(blocks).repeat(5), strict=True):
        labels = {"direction": directions[block], "coin": coins[block], "block": block}
        session.add_trial(start_time=start, stop_time=start + 1, **labels)
    for cell, angle in enumerate(preferred):
        tuning = 10 + 8 * np.cos(np.radians(directions - angle))
        counts = random.poisson((tuning * random.gamma(4, 0.25, blocks)).repeat(5))
        times = starts.repeat(counts) + random.uniform(0.1, 0.6, counts.sum())
        session.add_unit(id=100 + cell, spike_times=np.sort(times))
    with pynwb.NWBHDF5IO(path := Path(scratch.name, f"{name}.nwb"), "w") as io:
        io.write(session)
    return path


def show_data(nwb: Path, flags: str) -> Path:
    """In a shell: disinhibit data --dataset FILE.nwb FLAGS --out FILE.npz"""
    command = [str(Path(sys.executable).with_name("disinhibit")), "data", "--dataset", nwb.name]
    command += [*flags.split(), "--out", f"{nwb.stem}.npz"]
    done = subprocess.run(command, cwd=nwb.parent, capture_output=True, text=True, check=True)
    print(done.stderr + done.stdout)
    return nwb.with_suffix(".npz")


session = record("session", 240)
read = show_data(session, "--target direction --bin-width 0.1 --group block")
plt.figure(figsize=(10, 6), layout="constrained").gca().set_axis_off()
plt.imshow(plt.imread(read.with_suffix(".png")))
plt.show()

# %% [markdown]
# Check the numbers of trials, units and classes, and look at the picture. Here the response lasts
# from 0.1 to 0.6 s, and other cells answer each direction. So one bin over that window will do.
# NWB is one of [many formats](../../docs/data.md).
#
# ## Train
#
# The trials are split for training, validation and testing, and each input is standardised. Trials
# of one block resemble each other, so `group` keeps each block in one split. In a shell, this is
# `disinhibit train --dataset session.nwb --target direction --window 0.1,0.6 --group block …`.

# %%
settings = Settings().replace(dataset=session, target="direction", window=(0.1, 0.6), group="block")
settings = settings.replace(hidden=32, epochs=30, learning_rate=0.01)
model = train(settings, out=(run := Path(scratch.name, "run")))
print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%; chance is 12.5%")

# %% [markdown]
# ## Look at the run
#
# Accuracy is measured with the controller off. The control cost says how much help the network
# still needed. A negative growth rate means that the checked steady states were stable.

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
# The folder is all that is needed later: `disinhibit predict RUN later.nwb` cuts the same bins, and
# matches the units by their ids. From Python, pass raw counts, such as those that `data` writes.

# %%
later = np.load(
    show_data(record("later", 160), "--target direction --window 0.1,0.6 --group block")
)
shown, decoded = later["y"], load_model(run).predict(later["x"]).astype(int)

ConfusionMatrixDisplay.from_predictions(shown, decoded, cmap="Blues", colorbar=False)
plt.gca().set(xlabel="decoded direction (°)", ylabel="shown direction (°)")
plt.show()
print(f"{np.mean(decoded == shown):.1%} of the new trials are right")

# %% [markdown]
# The mistakes fall on neighbouring directions, as they must with tuning this broad.
#
# ## Why groups matter
#
# The file has a second column, `coin`. It is a toss for each block, and has nothing to do with the
# spikes. See what happens without `group`.

# %%
for group in ("block", None):
    last = train(settings.replace(target="coin", group=group)).history[-1]
    print(f"The coin, grouped by {group}: {last['test_accuracy']:.0f}%")
scratch.cleanup()

# %% [markdown]
# With groups the coin is not decoded, though with only 48 test blocks chance scatters widely about
# 50%. Without them it seems to be. The network has only learned to recognise the blocks, and the
# warning says so.
