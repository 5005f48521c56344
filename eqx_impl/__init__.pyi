from ._linalg import FactoredMatrix
from ._support.errors import InputError, RunError
from .activation import Activation
from .connection import Dense, hebbian
from .dynamics import (
    Circuit,
    Controller,
    Network,
    State,
    random_network,
    soft_targets,
    vector_field,
)
from .equilibrium import Equilibrium, Solver, Trial, open_loop_state
from .experiments.recording import simulate
from .extensions.assembly import Assembly
from .extensions.convolution import Convolution
from .extensions.dale import Dale
from .extensions.named import Learning, Memory, initial_memory, learning_step
from .extensions.stability import linearised_dynamics, spectral_abscissa
from .extensions.vip import Vip
from .feedback import feedback_weights, jacobians, shared_feedback
from .learning import Step
from .microcircuit import Microcircuit
from .pair import Pair
from .plasticity import Activity, exact_error, exact_rule, linear_error, linear_rule
from .simulation.online import OnlineLearning, learn_online, simulate_online
from .solvers.direct import DirectSolver
from .solvers.ode import OdeSolver

__all__ = [
    "Activation",
    "Activity",
    "Assembly",
    "Circuit",
    "Controller",
    "Convolution",
    "Dale",
    "Dense",
    "DirectSolver",
    "Equilibrium",
    "FactoredMatrix",
    "InputError",
    "Learning",
    "Memory",
    "Microcircuit",
    "Network",
    "OdeSolver",
    "OnlineLearning",
    "Pair",
    "RunError",
    "Solver",
    "State",
    "Step",
    "Trial",
    "Vip",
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
    "shared_feedback",
    "simulate",
    "simulate_online",
    "soft_targets",
    "spectral_abscissa",
    "vector_field",
]
