"""Dis-inhibitory control in plain NumPy, written to be read.

The model is Rossbroich and Zenke's (NeurIPS 2023). Each unit of a network is an excitatory cell
paired with an interneuron. While a stimulus is shown, a controller nudges the interneurons until
the output is nearer its target. An excitatory cell then gets more or less inhibition than its own
firing explains. That surplus is an error signal, and a Hebbian rule can read it.

Read in this order:

1. `activation`   how a potential becomes a firing rate
2. `dynamics`     the pairs, the readout and the controller, as differential equations
3. `equilibrium`  their steady states, without control and with it
4. `feedback`     which interneurons the controller should nudge, and how hard
5. `plasticity`   the learning rules
6. `learning`     all of it as one learning step

Then `online` learns without waiting for one. These files are the paper and nothing else.
`extensions/` holds what we add to it.

All numbers are float64, times are in seconds, and functions take one sample unless they say batch.
"""

from .activation import Activation
from .dynamics import Circuit, Controller, Network, State, vector_field
from .equilibrium import closed_loop, open_loop
from .extensions.named import Learning, learning_step
from .extensions.stability import linearised_dynamics, spectral_abscissa
from .feedback import feedback_weights, jacobians
from .learning import learn_from_batch
from .plasticity import exact_rule, linear_rule

__all__ = [
    "Activation",
    "Circuit",
    "Controller",
    "Learning",
    "Network",
    "State",
    "closed_loop",
    "exact_rule",
    "feedback_weights",
    "jacobians",
    "learn_from_batch",
    "learning_step",
    "linear_rule",
    "linearised_dynamics",
    "open_loop",
    "spectral_abscissa",
    "vector_field",
]
