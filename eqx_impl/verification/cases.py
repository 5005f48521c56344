"""A case: a small network, a batch and, optionally, the results to expect."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

import reference
from reference.dynamics import soft_targets
from reference.equilibrium import Solver
from reference.extensions.assembly import Assembly
from reference.extensions.convolution import Geometry, fold, unroll
from reference.extensions.named import Step

from .._support.errors import InputError, first_problem
from .._support.files import check_format, read_document

FORMAT = 1

Row = Annotated[list[float], Field(min_length=1)]
Rows = Annotated[list[Row], Field(min_length=1)]


class Case(NamedTuple):
    """A case in the reference's types. Its first layers may be unrolled `convolutions`."""

    name: str
    circuit: reference.Circuit
    learning: reference.Learning
    network: reference.Network
    inputs: np.ndarray
    targets: np.ndarray
    expected: dict[str, Any] | None = None
    convolutions: tuple[Geometry, ...] = ()
    assembly: Assembly | None = None

    @property
    def model(self) -> Any:
        """What has the case's `vector_field` and `linearised_dynamics`."""
        return self.assembly or reference

    def step(self, solver: Solver = "direct") -> Step:
        """The reference's learning step."""
        batch = self.inputs, self.targets
        return reference.learning_step(
            self.circuit, self.network, *batch, self.learning, solver, assembly=self.assembly
        )

    def folded(self, weights: Sequence[Any], biases: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Each layer's dense arrays, summed over the synapses that a convolution ties."""
        layers = list(zip(weights, biases, strict=True))
        for layer, geometry in enumerate(self.convolutions):
            layers[layer] = fold(geometry, *layers[layer])
        return [w for w, _ in layers], [b for _, b in layers]


class _Strict(pydantic.BaseModel, extra="forbid", strict=True, allow_inf_nan=False):
    pass


class _Activation(_Strict):
    beta: PositiveFloat = 1.0
    gamma: float = 0.0


class _Settings(_Strict):
    excitatory: _Activation = _Activation()
    inhibitory: _Activation = _Activation()
    tau_exc: PositiveFloat = 0.02
    tau_inh: PositiveFloat = 0.005
    tau_control: PositiveFloat = 0.1
    k_p: NonNegativeFloat = 0.2
    k_i: NonNegativeFloat = 0.4
    loss: Literal["cross-entropy", "mse"] = "cross-entropy"
    alpha: NonNegativeFloat = 1.0
    jacobian: Literal["feedforward", "equilibrium"] = "feedforward"
    feedback: Literal["per-sample", "average"] = "per-sample"
    assembly: PositiveInt = 1
    kappa: NonNegativeFloat = 0.0


class _File(_Strict):
    format: float = FORMAT
    settings: _Settings = _Settings()
    weights: Annotated[list[Rows], Field(min_length=2)]
    biases: Rows
    inputs: Rows
    targets: Rows
    expected: dict[str, Any] | None = None


def load_case(path: str | Path) -> Case:
    """Read and check a case file.

    Args:
        path: A JSON file with a circuit, its weights and a batch.

    Returns:
        The case, for `solve_case`.
    """
    path = Path(path)
    document = read_document(path, "JSON")
    check_format(path, document.get("format", FORMAT), FORMAT)
    try:
        file = _File.model_validate(document)
    except pydantic.ValidationError as error:
        keys = [*_File.model_fields, *_Settings.model_fields, *_Activation.model_fields]
        raise InputError(f"{path}: {first_problem(error, keys)}") from None
    if problem := next(_shape_problems(file), None):
        raise InputError(f"{path}: {problem}.")

    values = file.settings.model_dump()
    learning = reference.Learning(**{k: values.pop(k) for k in ("alpha", "jacobian", "feedback")})
    assembly = Assembly(values.pop("assembly"), values.pop("kappa"))
    for cell in ("excitatory", "inhibitory"):
        values[cell] = reference.Activation(**values[cell])
    *weights, readout = map(np.array, file.weights)
    network = reference.Network(weights, list(map(np.array, file.biases)), readout)
    batch = np.array(file.inputs), np.array(file.targets)
    case = Case(str(path), reference.Circuit(**values), learning, network, *batch, file.expected)
    return case if assembly == Assembly() else case._replace(assembly=assembly)


def random_case(seed: int, index: int) -> Case:
    """A random network. Successive indices vary the depth, activations, loss and feedback."""
    random = np.random.default_rng([seed, index])
    sizes = random.integers(2, 7, size=3 + index % 3).tolist()
    network = _random_network(random, sizes)
    betas = random.uniform(0.5, 2, 2) if index % 2 else np.ones(2)
    exc, inh = (reference.Activation(float(beta), random.uniform(-1, 1)) for beta in betas)
    circuit = reference.Circuit(exc, inh, k_p=random.uniform(0.1, 0.5), k_i=random.uniform(0.2, 1))
    targets = np.array(
        [soft_targets(label, sizes[-1]) for label in random.integers(sizes[-1], size=3)]
    )
    if index % 2:
        circuit, targets = circuit._replace(loss="mse"), random.normal(size=targets.shape)
    learning = reference.Learning(
        alpha=random.uniform(0.5, 1.5),
        jacobian="equilibrium" if index % 4 in (1, 2) else "feedforward",
        feedback="average" if index % 3 == 2 else "per-sample",
    )
    name = (
        f"random network {'-'.join(map(str, sizes))}, {circuit.loss}, {learning.feedback} feedback"
    )
    return Case(name, circuit, learning, network, random.uniform(size=(3, sizes[0])), targets)


def with_convolutions(case: Case, geometry: Geometry, filters: Sequence[int], seed: int) -> Case:
    """The case with new inputs and weights, in layers that all slide as the first does."""
    random, weights, biases, geometries = np.random.default_rng(seed), [], [], []
    inputs = random.uniform(size=(len(case.inputs), math.prod(geometry.extent) * geometry.channels))
    for count in filters:
        shape = (count, *[geometry.kernel] * len(geometry.extent), geometry.channels)
        kernels = random.normal(0, math.prod(shape[1:]) ** -0.5, shape)
        matrix, bias = unroll(geometry, kernels, random.normal(0, 0.3, count))
        weights.append(matrix)
        biases.append(bias)
        geometries.append(geometry)
        geometry = geometry._replace(extent=geometry.positions(), channels=count)
    readout = random.normal(0, len(bias) ** -0.5, (len(case.network.readout), len(bias)))
    return case._replace(
        name=f"random convolutions {'-'.join(map(str, filters))}, {case.name.partition(', ')[2]}",
        network=reference.Network(weights, biases, readout),
        inputs=inputs,
        convolutions=tuple(geometries),
    )


def with_assemblies(case: Case, assembly: Assembly, seed: int) -> Case:
    """The case with an assembly in place of each pair, and new weights."""
    random, old = np.random.default_rng(seed), case.network
    sizes = [case.inputs.shape[1], *(assembly.size * len(b) for b in old.biases), len(old.readout)]
    name = f"random assemblies of {assembly.size} in {'-'.join(map(str, sizes))}"
    return case._replace(
        name=f"{name}, {case.name.partition(', ')[2]}",
        network=_random_network(random, sizes),
        assembly=assembly,
    )


def random_cases(seed: int, count: int) -> list[Case]:
    """What `verify` checks without files: in turn pairs, convolutions and assemblies."""
    geometry = Geometry((5, 4), channels=2, kernel=3, stride=2, padding=1)
    cases = [random_case(seed, index) for index in range(count)]
    for index in range(1, count, 3):
        cases[index] = with_convolutions(cases[index], geometry, (3, 2), seed + index)
    for index in range(2, count, 3):
        assembly = Assembly(3, kappa=0.8 / cases[index].circuit.excitatory.beta)
        cases[index] = with_assemblies(cases[index], assembly, seed + index)
    return cases


def _random_network(random: np.random.Generator, sizes: Sequence[int]) -> reference.Network:
    *weights, readout = (random.normal(0, a**-0.5, (b, a)) for a, b in pairwise(sizes))
    return reference.Network(weights, [random.normal(0, 0.3, len(w)) for w in weights], readout)


def _shape_problems(file: _File) -> Iterator[str]:
    width = len(file.inputs[0])
    matrices = [("inputs", file.inputs, width)]
    for layer, matrix in enumerate(file.weights):
        matrices.append((f"weights[{layer}]", matrix, width))
        width = len(matrix)
    for name, rows, needed in (*matrices, ("targets", file.targets, width)):
        for index, row in enumerate(rows):
            if len(row) != needed:
                yield f"{name}[{index}] has {len(row)} entries where {needed} are needed"
    units, biases = [len(matrix) for matrix in file.weights[:-1]], list(map(len, file.biases))
    if biases != units:
        yield f"biases has lengths {biases}, but the hidden layers have {units} units"
    if any(count % file.settings.assembly for count in units):
        yield f"hidden layers of {units} cannot form assemblies of {file.settings.assembly}"
    if file.settings.kappa * file.settings.excitatory.beta > 1:
        yield "kappa times the excitatory beta exceeds 1, so the steady state need not be unique"
    if len(file.targets) != len(file.inputs):
        yield f"there are {len(file.inputs)} inputs but {len(file.targets)} targets"
