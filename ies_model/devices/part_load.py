"""Part-load curves: a unit's flows as piecewise linear functions through the points of a data sheet.

This is the incremental (delta) formulation:
flow = first point × on + Σ fill × (next point − point), and a piece fills only once the one before is full.

That order is a mutual exclusion. So it takes binaries only where a solution gains by leaving the curve, as it
does where the curve is not convex.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import AfterValidator, Field

from ies_model.algebra.terms import Term, Var, product
from ies_model.core.base import Array, Carrier, Fields, Strict
from ies_model.core.window import Window

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

FULL = 1000  # fills are in thousandths, so that what the solver lets pass is below the audit's tolerance
MOST_POINTS = 20
Points = Callable[[Window], Fields]  # each flow by [step, point]; the first is the load, which rises
Factor = Annotated[float, Field(ge=0.01, le=100)]


class LoadPoint(Strict):
    """A point of a part-load curve: a load, and how efficient the unit is there."""

    load: float = Field(gt=0, le=1)
    """Share of the rating."""
    factor: Factor
    """Multiplies the efficiency, the COP or the outputs' ratios at this load."""
    outputs: dict[Carrier, Factor] = Field(default_factory=dict)
    """For a converter: the factors of those outputs that differ."""


def _rising(points: list[LoadPoint]) -> list[LoadPoint]:
    if any(low.load >= high.load for low, high in pairwise(points)):
        raise ValueError("give the points in rising order of load")
    return points


LoadPoints = Annotated[list[LoadPoint], Field(max_length=MOST_POINTS), AfterValidator(_rising)]


def along(points: Fields, field: str, values: Array, wanted: Iterable[str]) -> Fields:
    """Interpolates the `wanted` flows where `field` has these values. It must not fall along the curve."""
    return {
        other: np.array([np.interp(*step) for step in zip(values, points[field], points[other], strict=True)])
        for other in wanted
    }


def formulate_curve(
    problem: "Problem", flows: dict[str, Var], on: Var | None, points: Points, count: int
) -> None:
    """Constrains the flows to a curve of `count` points. Without `on`, the first point must be zero."""

    def piece(field: str, index: int, window: Window) -> Array:
        return np.asarray(np.diff(points(window)[field])[:, index] / FULL)

    def first(field: str, window: Window) -> Array:
        return points(window)[field][:, 0]

    def bends(index: int, window: Window) -> Array:
        """Whether the curve bends at a point. Between pieces on one line, the order does not matter."""
        load, *others = (np.diff(flow[:, index - 1 : index + 2]) for flow in points(window).values())
        straight = [np.isclose(rise[:, 0] * load[:, 1], rise[:, 1] * load[:, 0], 1e-9, 0) for rise in others]
        return np.asarray(~np.all(straight, axis=0))

    fills = [problem.variable(f"fill_{index}", upper=FULL) for index in range(count - 1)]
    for field, flow in flows.items():
        terms: list[Term] = [(partial(piece, field, index), fill) for index, fill in enumerate(fills)]
        if on:
            terms.append((partial(first, field), on))
        problem.constraint(f"curve_{field}", [(-1, flow), *terms], "=")
    if on and fills:
        problem.constraint("fills_when_on", [(1, fills[0]), (-FULL, on)], "<=")
    for index, (before, fill) in enumerate(pairwise(fills), 1):
        problem.constraint(f"order_{index}", [(1, fill), (-1, before)], "<=")
        bent = partial(bends, index)
        room = problem.variable(f"room_{index}", upper=FULL)  # what the piece before lacks of being full
        if on:
            problem.constraint(f"room_{index}", [(1, room), (bent, before), (product(-FULL, bent), on)], "=")
        else:
            problem.constraint(f"room_{index}", [(1, room), (bent, before)], "=", product(FULL, bent))
        problem.mutual_exclusion(f"past_point_{index}", fill, room)
