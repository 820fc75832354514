"""The time steps of a result, as the user sees them and as they are stored."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
from dolfinx import fem

from pdeopt.discretization.spaces import numbering
from pdeopt.discretization.transient.trajectory import Trajectory, at_step
from pdeopt.output.details import Details
from pdeopt.output.field import Field

type Record = Mapping[str, Any]


class Steps(Sequence[Any]):
    """One item for each step, made when it is asked for. No rank needs the others for that."""

    def __init__(self, length: int, make: Callable[[int], Any]) -> None:
        self._numbers, self._make = range(length), make

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Any: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Any]: ...
    def __getitem__(self, index: int | slice) -> Any:
        chosen = self._numbers[index]
        return self._make(chosen) if isinstance(chosen, int) else tuple(map(self._make, chosen))

    def __repr__(self) -> str:
        return f"<the values of {len(self)} time steps>"


def unknowns_by_step(details: Details, names: Sequence[str], last: Any) -> Steps:
    """The states, the controls or the adjoints, each step's of the same kind as the `last`."""

    def item(name: str, given: Any, step: int) -> Any:
        function = details.functions[name]
        if name in details.constants and isinstance(function, Trajectory):
            assert function.numbers is not None
            return fem.Constant(details.mesh, function.numbers[step].reshape(function.ufl_shape))
        return at_step(function, step) if isinstance(function, Trajectory) else given

    def make(step: int) -> Any:
        if isinstance(last, tuple):
            return tuple(item(name, given, step) for name, given in zip(names, last, strict=True))
        return item(names[0], last, step)

    return Steps(len(details.times), make)


def field_by_step(field: Field, last: Any, steps: int) -> Steps:
    """A multiplier or an active set, each step's of the same kind as the `last`."""
    function = field.function
    if not isinstance(function, Trajectory):
        return Steps(steps, lambda _: last)
    if (numbers := function.numbers) is not None and not isinstance(last, fem.Function):
        return Steps(steps, lambda step: type(last)(numbers[step, 0]))
    return Steps(steps, lambda step: at_step(function, step))


def pack_steps(details: Details, pack: Callable[[fem.Function], Record]) -> dict[str, Any]:
    """What a record needs beside the last step. Nothing for a steady result. Collective."""
    trajectories = {
        key: {
            "times": function.times.tolist(),
            "steps": [pack(at_step(function, k)) for k in range(len(function.times))],
        }
        for key, function in _functions_of(details).items()
        if isinstance(function, Trajectory)
    }
    return {"times": list(details.times), "trajectories": trajectories} if details.times else {}


def with_steps(
    details: Details, record: Record, unpack: Callable[[Record], fem.Function]
) -> Details:
    """The details of the last step, with the other steps that the record has. Collective."""
    functions = _functions_of(details)
    for key, stored in record.get("trajectories", {}).items():
        owned = np.concatenate([numbering.read(unpack(step)) for step in stored["steps"]])
        last, times = functions[key], np.array(stored["times"])
        functions[key] = Trajectory(last.function_space, owned, times, last.name)

    def whole(field: Field) -> Field:
        return replace(field, function=functions[field.name])

    return replace(
        details,
        times=tuple(record.get("times", ())),
        unknowns={name: whole(field) for name, field in details.unknowns.items()},
        constraints=[
            replace(c, multiplier=whole(c.multiplier), active_set=whole(c.active_set))
            for c in details.constraints
        ],
        multipliers={name: functions[name] for name in details.multipliers},
    )


def _functions_of(details: Details) -> dict[str, fem.Function]:
    return {field.name: field.function for field in details.fields()} | {**details.multipliers}
