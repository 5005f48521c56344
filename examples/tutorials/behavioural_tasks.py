# %% [markdown]
# # 6. Train on behavioural tasks, and silence the interneurons
#
# A trial of a task is a sequence, and its outcome comes at the end. Here the circuit learns a
# decision and a working-memory task from [NeuroGym](https://github.com/neurogym/neurogym), as the
# trials pass. Then we ask when it needs its interneurons.
#
# ## Draw the trials
#
# NeuroGym pins an older NumPy, so this cell installs it in a temporary environment of its own.
# Each task has a stimulus, a delay, and a last period in which the answer is due and the feedback
# comes. The target is NaN until then.

# %%
import logging
import os
import subprocess
import tempfile
import venv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from disinhibit import Model, RunError, Settings, from_arrays, train

DRAW = """
import os
os.environ["MPLBACKEND"] = "agg"  # A notebook's own backend is not installed here.
import neurogym, numpy as np

def save(name, task, timing, sigma):
    env = neurogym.make(task, dt=20, timing={"fixation": 100, **timing}, sigma=sigma).unwrapped
    env.seed(0)
    trials = [(env.new_trial(), env.ob.copy(), env.gt.astype(float)) for _ in range(3000)]
    about, x, y = zip(*trials)
    y = np.where(np.array(y) > 0, y, np.nan)  # 0 stands for "keep fixating".
    evidence = [trial.get("coh", 0) * (2 * trial["ground_truth"] - 1) for trial in about]
    np.savez(name, x=x, y=y, evidence=evidence)

periods = {"delay": 400, "decision": 100}
save("decision", "PerceptualDecisionMaking-v0", {"stimulus": 400, **periods}, sigma=1.0)
save("memory", "DelayMatchSample-v0", {"sample": 200, "test": 200, **periods}, sigma=0.5)
"""
with tempfile.TemporaryDirectory() as folder:
    venv.create(folder, with_pip=True)
    python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
    subprocess.run([python, "-I", "-m", "pip", "install", "-qq", "neurogym==2.2.0"], check=True)
    subprocess.run([python, "-I", "-W", "ignore", "-c", DRAW], cwd=folder, check=True)
    tasks = {name: dict(np.load(f"{folder}/{name}.npz")) for name in ("decision", "memory")}
print("trials × frames × channels:", tasks["decision"]["x"].shape)

# %% [markdown]
# ## Train
#
# The circuit is that of [the page on sequences](../../docs/sequences.md), with slow cells in place
# of delays. It learns from 2,000 trials, and the last 1,000 are kept for the test. Its choice is
# read in the first frame of the last period.

# %%
settings = Settings(
    stream=True,
    rule="linear",
    feedback="layered",
    gamma_inh=-12,
    gamma_exc=-12,
    hidden=(64,),
    tau_exc=0.01,
    time_step=0.002,
    frame_time=0.02,
    stimulus_time=2.4,
    init="lecun",
    init_gain=3,
    epochs=2,
    schedule="cosine",
    learning_rate=10,
    readout_rate=0.1,
    numbers=(("eligibility.tau", 0.4), ("readout.tau", 0.4), ("time_constants.slowest", 1.0)),
)
TEST, ANSWER = slice(2000, None), 45  # The answer is due from 0.9 s on.


def trained(task: str, **changes: object) -> Model:
    x, y = tasks[task]["x"], tasks[task]["y"]
    data = from_arrays(x[:2000], y[:2000], x[TEST], y[TEST])
    return train(settings.replace(**changes), data)


def choices(model: Model, task: str) -> np.ndarray:
    return model.predict(tasks[task]["x"][TEST])[:, ANSWER].astype(float)


def percent_right(model: Model, task: str) -> float:
    return 100 * float(np.mean(choices(model, task) == tasks[task]["y"][TEST, ANSWER]))


models = {task: trained(task) for task in tasks}
for task, model in models.items():
    print(f"{task}: {percent_right(model, task):.1f}% right")

# %% [markdown]
# ## The psychometric curve
#
# The decision task has trials with little or no evidence, so nobody gets all of them right. The
# limit is an observer who adds up the difference of the two channels without any loss.

# %%
x, evidence = tasks["decision"]["x"][TEST], tasks["decision"]["evidence"][TEST]
levels = np.unique(evidence)
observers = {
    "circuit": choices(models["decision"], "decision") == 2,
    "ideal observer": (x[..., 2] - x[..., 1]).sum(axis=1) > 0,
}
figure, axis = plt.subplots(figsize=(4.5, 3.2), layout="constrained")
for (name, chose_second), style in zip(observers.items(), ("o-", "k:"), strict=True):
    axis.plot(levels, [chose_second[evidence == one].mean() for one in levels], style, label=name)
axis.set(xlabel="coherence towards the second choice (%)", ylabel="share of second choices")
axis.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Silence the interneurons
#
# A protocol clamps their rate to zero for one period of every trial. We do that to the trained
# circuit, and also to a new circuit throughout its learning, which is then tested without a clamp.

# %%
PERIODS = {
    "decision": {"stimulus": (0.1, 0.5), "delay": (0.5, 0.9), "feedback": (0.9, 1.0)},
    "memory": {"stimulus": (0.1, 0.3), "delay": (0.3, 0.7), "feedback": (0.9, 1.0)},
}
logging.disable(logging.WARNING)  # Some of these runs are meant to fail.
print(f"{'task':10}{'silenced in':13}{'when tested':>13}{'while learning':>16}")
for task, periods in PERIODS.items():
    for period, (start, stop) in periods.items():
        protocol = {"clamp": {"population": "inh", "rate": 0, "start": start, "stop": stop}}
        acute = percent_right(models[task].with_settings(protocol=protocol), task)
        try:
            recovered = trained(task, protocol=protocol).with_settings(protocol=None)
            chronic = f"{percent_right(recovered, task):.1f}%"
        except RunError:
            chronic = "runs away"
        print(f"{task:10}{period:13}{acute:12.1f}%{chronic:>16}")

# %% [markdown]
# The two tasks differ. The decision survives, since the slow readout adds up and holds the evidence
# by itself. The memory does not: the first cue lives on in slow cells, and taking their inhibition
# away wipes it out. Silence during the feedback comes too late to change a choice.
#
# Learning fails whichever period is silenced, and that is a prediction of the theory. A synapse
# reads missing inhibition as the order to grow, and nothing tells it that no target is there.
#
# To see what the feedback period itself contributes, leave the interneurons alive, and only cut the
# feedback that reaches them. Then the readout learns alone.

# %%
for task in tasks:
    print(f"{task}: {percent_right(trained(task, lesion=1), task):.1f}% right")
