"""`Problem` writes new data straight into linopy's arrays. These tests fail if a new linopy breaks that."""

import linopy
import numpy as np
import pytest
from linopy.constants import TERM_DIM

from ies_model.algebra.problem import Problem
from ies_model.solver.matrices import Matrices
from tests.ies_model.tiny import case, grid, steps


def broken(what):
    return (
        f"linopy {linopy.__version__} {what}. Problem writes each plan's data into linopy's own arrays, so "
        "plans could use stale or misplaced data. Keep to the last linopy that passes, or adapt "
        "ies_model/algebra/problem.py, whose docstring lists what it relies on."
    )


def window(*values):
    return case({"grid": grid(steps(*values))}).window


def data(factor):
    return lambda window: factor * window.series["series_0"]


@pytest.fixture
def problem():
    """Every kind of data depends on the window, and no two entries are equal, so a mix-up shows."""
    problem = Problem(3, 1)
    flow = problem.variable("flow", data(-1), data(2))
    on = problem.variable("on", upper=lambda window: window.series["series_0"] > 12, binary=True)
    pieces = problem.variable("pieces", upper=np.arange(1, 7).reshape(3, 2), dims={"step": 3, "piece": 2})
    problem.constraint("limit", [(data(3), on), (data(4), flow), (5, flow.previous())], "<=", data(6))
    problem.constraint("sum", [(np.arange(7, 13).reshape(3, 2), pieces), (-1, flow)], "=", data(7))
    problem.cost(data(8), flow)
    problem.cost(data(9), on)
    problem.finish()
    problem.set_data(window(11, 13, 17))
    return problem


def arrays(problem):
    """For each array that the problem writes into: its name, that array, and what linopy holds for it."""
    model = problem.model
    for name, var in zip(model.variables, problem.variables, strict=True):
        yield f"the lower bounds of {name}", var.lower, model.variables[name].lower
        yield f"the upper bounds of {name}", var.upper, model.variables[name].upper
    for name, row in problem.rows.items():
        yield f"the coefficients of {name}", row.coefficients, model.constraints[name].coeffs
        yield f"the right-hand side of {name}", row.rhs, model.constraints[name].rhs
    yield "the objective's coefficients", problem.costs, model.objective.coeffs


def test_linopy_holds_the_very_arrays_that_the_problem_writes_into(problem):
    for name, written, held in arrays(problem):
        assert np.shares_memory(written, held.values), broken(f"holds a copy of {name}")


def test_linopy_numbers_variables_and_rows_in_the_order_of_adding(problem):
    columns = np.concatenate([var.labels.ravel() for var in problem.variables])
    rows = np.concatenate([row.labels for row in problem.rows.values()])
    assert np.array_equal(columns, np.arange(12)), broken("numbers the variables in another order")
    assert np.array_equal(rows, np.arange(6)), broken("numbers the rows in another order")


def test_linopy_keeps_terms_in_the_layout_that_they_were_given_in(problem):
    for name, row in problem.rows.items():
        held = problem.model.constraints[name]
        assert held.coeffs.dims == (row.dim, TERM_DIM), broken(f"has changed the dimensions of {name}")
        assert np.array_equal(held.vars, row.variables), broken(f"has rearranged the terms of {name}")
    assert np.array_equal(problem.model.objective.vars, np.arange(12)), broken("has rearranged the objective")


@pytest.mark.parametrize("read", [lambda model: model, linopy.Model.copy], ids=["the model", "its copy"])
def test_linopy_passes_the_newest_data_to_highs(problem, read):
    for values in [(11, 13, 17), (19, 10, 23)]:
        problem.set_data(window(*values))
        expected = Matrices.of(problem)
        highs = read(problem.model).to_highspy()
        highs.ensureColwise()
        lp = highs.getLp()
        matrix = np.zeros((lp.num_row_, lp.num_col_))
        columns = np.repeat(np.arange(lp.num_col_), np.diff(lp.a_matrix_.start_))
        matrix[lp.a_matrix_.index_, columns] = lp.a_matrix_.value_
        for name, passed, written in [
            ("costs", lp.col_cost_, expected.costs),
            ("lower bounds", lp.col_lower_, expected.lower),
            ("upper bounds", lp.col_upper_, expected.upper),
            ("right-hand sides", lp.row_upper_, expected.row_upper),
            ("coefficients", matrix, expected.coefficients.toarray()),
        ]:
            assert np.array_equal(passed, written), broken(f"gives HiGHS other {name} than were written")
