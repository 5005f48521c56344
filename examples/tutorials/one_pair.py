# %% [markdown]
# # 1. From one pair to a network
#
# An excitatory cell drives an interneuron, which inhibits it. We will see that this inhibition
# decides whether the cell's synapses grow or shrink, and that a controller can use it to teach a
# network. All we need is `reference`, which is plain NumPy.
#
# ## Inhibition sets the sign of plasticity
#
# The pair gets a drive of 3. A feedback current q is taken from the interneuron, so a positive q
# *dis-inhibits* the cell. The paper's rule compares the cell's rate with a threshold that slides
# with inhibition: Δw ∝ rᴱ − (θ + δ rᴵ).

# %%
import matplotlib.pyplot as plt
import numpy as np

import reference as ref
from reference.equilibrium import pair_equilibrium
from reference.plasticity import linear_error, taylor_threshold

circuit = ref.Circuit(loss="mse", k_p=2.0, k_i=2.0)
q = np.linspace(-1.5, 1.5, 61)
r_exc = circuit.excitatory.rate(pair_equilibrium(circuit, np.full_like(q, 3.0), q))
r_inh = circuit.inhibitory.rate(r_exc - q)
threshold = taylor_threshold(circuit.inhibitory, r_inh[q == 0])

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(q, r_exc, label="excitatory cell")
left.plot(q, r_inh, label="interneuron")
left.set(xlabel="feedback current q", ylabel="rate")
right.plot(q, linear_error(r_exc, r_inh, threshold), label="rate − threshold")
right.plot(q, q, ":", color="black", label="q itself")
right.axhline(0, color="grey", linewidth=0.5)
right.set(xlabel="feedback current q", ylabel="what the synapse reads")
left.legend()
right.legend()
plt.show()

# %% [markdown]
# Dis-inhibition potentiates, and extra inhibition depresses. The synapse never sees q, yet it can
# read q off two rates that are present at the cell.
#
# ## Switch the controller on
#
# Now take eight pairs between two inputs and one output. A controller compares the output with a
# target, and its feedback weights Q say which interneurons to quieten. Q points along the Jacobian.

# %%
random = np.random.default_rng(0)
network = ref.Network([random.normal(size=(8, 2))], [np.zeros(8)], random.normal(size=(1, 8)) / 3)
stimulus, target = np.array([1.0, -0.5]), np.array([2.0])

steady = ref.open_loop(circuit, network, stimulus).state
feedback = ref.feedback_weights(ref.jacobians(circuit, network, steady), alpha=1.0)
controller = ref.Controller(target, feedback)

velocity = ref.vector_field(circuit, network, stimulus, controller)
dt, path = 2e-4, [steady]
for _ in range(1000):
    path.append(steady.like(path[-1].flatten() + dt * velocity(path[-1]).flatten()))

time = 1000 * dt * np.arange(len(path))
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(time, [state.output for state in path], label="output")
left.axhline(target[0], color="black", linestyle=":", label="target")
left.set(xlabel="time since control began (ms)", ylabel="output")
left.legend()
right.plot(time, [circuit.inhibitory.rate(state.u_inh[0]) for state in path])
right.set(xlabel="time since control began (ms)", ylabel="rates of the interneurons")
plt.show()

# %% [markdown]
# The output moves most of the way. It stops short because the controller's integrator leaks.
#
# ## One learning step by hand
#
# At the new steady state, each synapse multiplies three things: the error that its cell reads
# from inhibition, the cell's slope, and the presynaptic rate. We use the exact form of the error.

# %%
held = ref.closed_loop(circuit, network, stimulus, controller, steady).state
error = circuit.excitatory.rate(held.u_exc[0]) - held.u_inh[0]
change = np.outer(error * circuit.excitatory.slope(held.u_exc[0]), stimulus)

step = ref.learn_from_batch(circuit, network, stimulus[None], target[None])
print("The library's step is the same:", np.allclose(change, step.update.weights[0]))

taught = network._replace(weights=[network.weights[0] + change])
after = ref.open_loop(circuit, taught, stimulus).state
print(f"Output without control: {steady.output[0]:.2f}, and after the step {after.output[0]:.2f}")

# %% [markdown]
# ## Many steps
#
# Repeat that on four stimuli, and the network learns exclusive or, which a readout alone could not
# get from the inputs. As it learns, it needs less and less control.

# %%
stimuli = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
targets, costs = np.array([[0.0], [1], [1], [0]]), []
for _ in range(120):
    step = ref.learn_from_batch(circuit, network, stimuli, targets)
    network = ref.Network(
        [network.weights[0] + 2 * step.update.weights[0]],
        [network.biases[0] + 2 * step.update.biases[0]],
        network.readout + 0.3 * step.update.readout,
    )
    costs.append(np.mean(step.control_cost))

figure, axis = plt.subplots(figsize=(5, 3), layout="constrained")
axis.semilogy(costs)
axis.set(xlabel="learning step", ylabel="control cost H")
plt.show()
print("Answers without control:", [round(float(one.state.output[0]), 2) for one in step.open_loop])
