from ._linalg import FactoredMatrix
from ._support.errors import InputError, RunError
from .activation import Activation
from .dynamics import (
    Circuit,
    Controller,
    Network,
    State,
    random_network,
    soft_targets,
    vector_field,
)
from .equilibrium import Equilibrium, Solver, open_loop_state
from .feedback import feedback_weights, jacobians
from .learning import Learning, Memory, Step, initial_memory, learning_step
from .online import OnlineLearning, learn_online, simulate_online
from .plasticity import Activity, exact_error, exact_rule, hebbian, linear_error, linear_rule
from .solvers.direct import DirectSolver
from .solvers.ode import OdeSolver
from .stability import linearised_dynamics, spectral_abscissa

__all__ = [
    "Activation",
    "Activity",
    "Circuit",
    "Controller",
    "DirectSolver",
    "Equilibrium",
    "FactoredMatrix",
    "InputError",
    "Learning",
    "Memory",
    "Network",
    "OdeSolver",
    "OnlineLearning",
    "RunError",
    "Solver",
    "State",
    "Step",
    "exact_error",
    "exact_rule",
    "feedback_weights",
    "hebbian",
    "initial_memory",
    "jacobians",
    "learn_online",
    "learning_step",
    "linear_error",
    "linear_rule",
    "linearised_dynamics",
    "open_loop_state",
    "random_network",
    "simulate_online",
    "soft_targets",
    "spectral_abscissa",
    "vector_field",
]
