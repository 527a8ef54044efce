"""The kept HiGHS instance solves no LP twice in a row, and never answers a changed one from memory."""

import numpy as np
import pytest

from ies_model.algebra.problem import Problem
from ies_model.solver.highs import Highs, InfeasibleError
from tests.ies_model.tiny import case, grid, steps

FREE = np.array([np.nan])


def test_an_optimum_is_reused_only_while_the_lp_is_the_same():
    problem = Problem(1, 1)
    flow = problem.variable("flow", upper=100)
    row = problem.constraint("load", [(lambda _: 1.0, flow)], ">=", 10)
    problem.cost(2, flow)
    problem.finish()
    problem.set_data(case({"grid": grid(steps(1))}).window)
    highs = Highs(problem)
    highs.load_data()

    first = highs.solve_lp(FREE, 10)
    assert (first.objective, highs.solve_lp(FREE, 10) is first) == (20, True)
    assert highs.solve_lp(np.array([30.0]), 10).objective == 60
    for _ in range(2):
        with pytest.raises(InfeasibleError):
            highs.solve_lp(np.array([5.0]), 10)
    assert highs.solve_on_optimal_face(first, FREE, np.array([-1.0]), 10).objective == -10
    assert highs.solve_lp(FREE, 10).objective == 20

    row.rhs[:] = 40
    highs.load_constraints()
    assert highs.solve_lp(FREE, 10).objective == 80
    row.coefficients[:] = 4
    highs.load_bounds_and_coefficients()
    assert highs.solve_lp(FREE, 10).objective == 20
    problem.costs[:] = 3
    highs.load_data()
    assert highs.solve_lp(FREE, 10).objective == 30
