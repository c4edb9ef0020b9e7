"""Runs a program that JAX has traced, one NumPy operation at a time, and so with no compilation.

Compiling a Hessian takes seconds, and a small fit then runs it for a few hundredths. JAX still does
all of the differentiation. This file only carries out the array operations that result, and holds
no statistics. It raises `Unsupported` for any operation or option that it does not know.
"""

import functools
import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnmix.core.operations import (
    ELEMENTWISE,
    RULES,
    Operation,
    Rule,
    Unsupported,
    costing,
    require,
)

# A jaxpr, whose classes differ between releases of JAX.
Traced = Any

# Calls that only wrap a program, with the option that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}
# Options that change how an operation is compiled, and not its result.
_HINTS = {
    *("precision", "preferred_element_type", "weak_type", "sharding", "out_sharding"),
    *("unique_indices", "indices_are_sorted", "branches_platforms"),
    *(
        "update_jaxpr",
        "update_consts",
        "unroll",
        "linear",
        "num_consts",
        "num_carry",
        "ft_in",
        "ft_out",
    ),
}


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @staticmethod
    def of(atoms: Sequence[Any]) -> list["ArrayType"]:
        return [ArrayType(atom.aval.shape, atom.aval.dtype) for atom in atoms]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class _Recipe(NamedTuple):
    """An operation, in a form that can be pickled."""

    rule: str
    inputs: list[ArrayType]
    outputs: list[ArrayType]
    options: dict[str, Any]

    @staticmethod
    def of(equation: Any) -> "_Recipe":
        name = equation.primitive.name
        if (rule := _RULES.get(name)) is None:
            raise Unsupported(name)
        known = _options_of(rule)
        given = {key: value for key, value in equation.params.items() if value is not None}
        if unknown := given.keys() - known - _HINTS:
            raise Unsupported(f"{name} with {unknown}")
        options = {key: given[key] for key in known & given.keys()}
        for key in options.keys() & {"jaxpr", "cond_jaxpr", "body_jaxpr"}:
            options[key] = Interpreter(options[key])
        if "branches" in options:
            options["branches"] = list(map(Interpreter, options["branches"]))
        return _Recipe(name, ArrayType.of(equation.invars), ArrayType.of(equation.outvars), options)

    def operation(self) -> Operation:
        return _RULES[self.rule](self.inputs, self.outputs, **self.options)


class Interpreter:
    """Repeated operations are done once, those on constants in advance, and unused ones never.

    It can be pickled, which spares a later process the tracing.

    Attributes:
        operations: How many a call carries out, with a loop of unknown length counted ten times.
        numbers: How many numbers those operations write.
    """

    def __init__(self, traced: Traced) -> None:
        self.inputs, self.outputs = map(ArrayType.of, (_open(traced).invars, _open(traced).outvars))
        # Each value is a place in this list, which holds None until a call works it out.
        self._known: list[Any] = [None] * len(self.inputs)
        self._steps: list[tuple[_Recipe, Operation, list[int], list[int], int]] = []
        self._seen: dict[Any, list[int]] = {}
        # For a value that is broadcast, the place and shape of what it is broadcast from.
        self._small: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._results = self._add(traced, list(range(len(self._known))))
        needed, self._plan = set(self._results), list[Any]()
        self.operations = self.numbers = 0.0
        for recipe, operation, inputs, outputs, written in reversed(self._steps):
            if needed.intersection(outputs):
                spent = [place for place in set(inputs) - needed if self._known[place] is None]
                self._plan.append((recipe, operation, inputs, outputs, spent))
                count, numbers = getattr(operation, "cost", (1, written))
                self.operations, self.numbers = self.operations + count, self.numbers + numbers
                needed.update(inputs)
        self._plan.reverse()
        self._known = [
            value if place in needed else None for place, value in enumerate(self._known)
        ]
        del self._steps, self._seen, self._small

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": [(recipe, *rest) for recipe, _, *rest in self._plan]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        plan = [(recipe, recipe.operation(), *rest) for recipe, *rest in state["_plan"]]
        vars(self).update(state, _plan=plan)

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self._known[len(arguments) :]]
        for _, operation, inputs, outputs, spent in self._plan:
            result = operation(*[values[place] for place in inputs])
            if type(result) is list:
                for place, part in zip(outputs, result, strict=True):
                    values[place] = part
            else:
                values[outputs[0]] = result
            for place in spent:
                values[place] = None
        return [values[place] for place in self._results]

    def _add(self, traced: Traced, arguments: list[int]) -> list[int]:
        """Append a program's steps, and give the places of its results."""
        program = _open(traced)
        constants = [self._place(np.asarray(value)) for value in getattr(traced, "consts", ())]
        places = dict(
            zip([*program.constvars, *program.invars], constants + arguments, strict=True)
        )

        def place_of(atom: Any) -> int:
            if not hasattr(atom, "val"):
                return places[atom]
            value = np.asarray(atom.val, atom.aval.dtype)
            key = value.dtype, value.shape, value.tobytes()
            return self._seen.setdefault(key, [self._place(value)])[0]

        for equation in program.eqns:
            name, inputs = equation.primitive.name, [place_of(atom) for atom in equation.invars]
            if name in _CALLS:
                outputs = self._add(equation.params[_CALLS[name]], inputs)
            elif name in ("stop_gradient", "copy"):
                outputs = inputs
            elif name == "cond" and (branch := self._known[inputs[0]]) is not None:
                outputs = self._add(equation.params["branches"][int(branch)], inputs[1:])
            else:
                if (key := (name, *inputs, *equation.params.items())) not in self._seen:
                    self._seen[key] = self._step(equation, inputs)
                outputs = self._seen[key]
            places.update(zip(equation.outvars, outputs, strict=True))
        return [place_of(atom) for atom in program.outvars]

    def _step(self, equation: Any, inputs: list[int]) -> list[int]:
        """Values that are only broadcast stay small, through any elementwise operations on them."""
        recipe = _Recipe.of(equation)
        name, (shape, dtype) = recipe.rule, recipe.outputs[0]
        if name not in (*ELEMENTWISE, "broadcast_in_dim"):
            return self._append(recipe, inputs, sum(part.size for part in recipe.outputs))
        wholes = zip(inputs, equation.invars, strict=True)
        given = [self._small.get(place, (place, atom.aval.shape)) for place, atom in wholes]
        inputs, shapes = [place for place, _ in given], [own for _, own in given]
        if name == "broadcast_in_dim":
            sizes = dict(zip(equation.params["broadcast_dimensions"], shapes[0], strict=False))
            own = tuple(sizes.get(axis, 1) for axis in range(len(shape))) if shapes[0] else ()
            recipe = _Recipe("reshape", [], [ArrayType(own, dtype)], {})
        else:
            own = np.broadcast_shapes(*shapes)
        is_same = name == "broadcast_in_dim" and own == shapes[0]
        small = inputs if is_same else self._append(recipe, inputs, math.prod(own))
        if own == shape:
            return small
        whole = self._append(_Recipe("broadcast_to", [], [ArrayType(shape, dtype)], {}), small, 0)
        self._small[whole[0]] = small[0], own
        return whole

    def _append(self, recipe: _Recipe, inputs: list[int], numbers: int) -> list[int]:
        operation, arguments = recipe.operation(), [self._known[place] for place in inputs]
        if all(argument is not None for argument in arguments):
            with np.errstate(all="ignore"):
                result = operation(*arguments)
            return [self._place(part) for part in (result if type(result) is list else [result])]
        outputs = [self._place(None) for _ in recipe.outputs]
        self._steps.append((recipe, operation, inputs, outputs, numbers))
        return outputs

    def _place(self, value: Any) -> int:
        self._known.append(value)
        return len(self._known) - 1


def _open(traced: Traced) -> Traced:
    return getattr(traced, "jaxpr", traced)


@functools.cache
def _options_of(rule: Rule) -> set[str]:
    return set(list(inspect.signature(rule).parameters)[2:])


def _scan(inputs: Any, outputs: Any, jaxpr: Interpreter, length: int, reverse: bool) -> Operation:
    """The arguments are constants, a state, and sequences, which have a further first axis."""
    body = jaxpr
    require((len(inputs), len(outputs)) == (len(body.inputs), len(body.outputs)), "this scan")
    whole = sum(own.ndim == part.ndim for own, part in zip(inputs, body.inputs, strict=True))
    carried = sum(own.ndim == part.ndim for own, part in zip(outputs, body.outputs, strict=True))

    def operation(*arguments: Any) -> list[Any]:
        constants, state = arguments[: whole - carried], arguments[whole - carried : whole]
        history = [np.empty(own.shape, own.dtype) for own in outputs[carried:]]
        for i in reversed(range(length)) if reverse else range(length):
            results = body(*constants, *state, *[sequence[i] for sequence in arguments[whole:]])
            state = tuple(results[:carried])
            for kept, result in zip(history, results[carried:], strict=True):
                kept[i] = result
        return [*state, *history]

    return costing(operation, length * (body.operations + len(inputs)), length * body.numbers)


def _while(
    _: Any,
    __: Any,
    cond_jaxpr: Interpreter,
    body_jaxpr: Interpreter,
    cond_nconsts: int,
    body_nconsts: int,
) -> Operation:
    goes_on, body, first = cond_jaxpr, body_jaxpr, cond_nconsts + body_nconsts

    def operation(*arguments: Any) -> list[Any]:
        state = list(arguments[first:])
        while goes_on(*arguments[:cond_nconsts], *state)[0]:
            state = body(*arguments[cond_nconsts:first], *state)
        return state

    return costing(operation, 10 * body.operations, 10 * body.numbers)


def _cond(_: Any, __: Any, branches: Sequence[Interpreter]) -> Operation:
    usual = min(branches, key=lambda branch: branch.operations)
    return costing(lambda i, *rest: branches[int(i)](*rest), usual.operations, usual.numbers)


_RULES: dict[str, Rule] = RULES | {"scan": _scan, "while": _while, "cond": _cond}
