"""A traced program as one list of steps, on values that are known by their places."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from eejax.core.jax_internals import JaxprEqn, Literal, TracedProgram, is_from_jax, unclosed
from eejax.execution.programs import update_of


class Step(NamedTuple):
    eqn: JaxprEqn
    operands: list[int]  # places in the list of values
    results: list[int]
    written: JaxprEqn  # it, or the call of JAX's function that holds it


class Flat:
    """A program without its calls. The first places are those of its inputs."""

    def __init__(self, program: TracedProgram) -> None:
        self.shapes = [_shape(x) for x in unclosed(program).invars]
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.results = self._read(program, range(len(self.shapes)), None)

    def _place(self, atom: Any, constant: Any = None) -> int:
        if constant is not None:
            self.constants[len(self.shapes)] = constant
        self.shapes.append(_shape(atom))
        return len(self.shapes) - 1

    def _read(self, program: TracedProgram, inputs: Sequence[int], call: Any) -> list[int]:
        jaxpr = unclosed(program)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
            places[variable] = self._place(variable, value)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self._place(x, x.val) if isinstance(x, Literal) else places[x] for x in atoms]

        for eqn in jaxpr.eqns:
            operands = read(eqn.invars)
            if eqn.primitive.name == "jit":
                inner = eqn.params["jaxpr"]
                results = self._read(inner, operands, call or (eqn if is_from_jax(inner) else None))
            else:
                results = [self._place(x) for x in eqn.outvars]
                self.steps.append(Step(eqn, operands, results, call or eqn))
            # One more update changes neither a fixed point nor its derivatives, and shows its sums.
            update = update_of(eqn)
            if update is not None and len(unclosed(update).invars) == len(operands):
                results = self._read(update, [*results, *operands[1:]], call)
            places.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def needed_for(self, places: Sequence[int]) -> list[int]:
        wanted, numbers = set(places), []
        for number, step in reversed(list(enumerate(self.steps))):
            if not wanted.isdisjoint(step.results):
                numbers.append(number)
                wanted.update(step.operands)
        return numbers[::-1]


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
