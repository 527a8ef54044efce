"""The HiGHS instance that linopy builds for a problem, kept from one solve to the next."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np
from linopy.solvers import Solver

from ies_model.algebra.problem import Problem
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.matrices import Matrices

OPTIONS = {
    "output_flag": False,
    # On models of this size these cost more time than they save.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}
FREE_COLUMN_SUBSTITUTION = 1 << 8  # a rule of presolve, which would remove a total that is there to branch on
NO_COST = 1e-9
Status = highspy.HighsModelStatus
NO_SOLUTION = (Status.kInfeasible, Status.kObjectiveBound)
_STANDARD_OUTPUT = threading.Lock()


class InfeasibleError(PlanningError):
    """No flows satisfy the constraints."""


class Result(NamedTuple):
    values: Array  # by variable label
    objective: float
    raw: highspy.HighsSolution  # most solves are a tree's nodes, whose duals nobody reads

    @property
    def duals(self) -> Array:
        """By constraint label."""
        return np.array(self.raw.row_dual)

    @property
    def reduced_costs(self) -> Array:
        """By variable label."""
        return np.array(self.raw.col_dual)


class Branched(NamedTuple):
    values: Array
    objective: float
    bound: float
    finished: bool


class Effort(NamedTuple):
    gap: float
    most_nodes: int | None = None  # unlike a time, it gives the same plan on any machine
    only_proves: bool = False  # the start is known to be near the best


class Highs:
    """No variable or row is masked, so linopy's labels are HiGHS's indices."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows = list(problem.rows.values())
        signs = np.concatenate([np.full(len(row.rhs), row.sign) for row in self._rows])
        self._is_at_most, self._is_at_least = signs == "<=", signs == ">="
        changing = problem.rows_with_data
        self._cell_rows = _joined(
            [np.broadcast_to(row.labels[:, None], row.variables.shape) for row in changing]
        )
        self._cell_columns = _joined([row.variables for row in changing])
        self._coefficients = _joined([row.coefficients for row in changing])
        with _no_standard_output():
            self._solver = Solver.from_name("highs", problem.model, "direct", OPTIONS, set_names=False)
        self._highs: highspy.Highs = self._solver.solver_model
        self._columns = np.arange(len(problem.costs), dtype=np.int32)
        count = len(self._columns)
        self._highs.changeColsIntegrality(count, self._columns, np.zeros(count, np.uint8))
        self.lower = self.upper = np.full(len(self._columns), np.nan)  # the problem's, once loaded
        self._bounds = self.lower, self.upper  # those that HiGHS holds

    def load_data(self) -> None:
        """Copies the model's data. linopy's own comparison of snapshots takes longer than a solve."""
        problem, highs = self._problem, self._highs
        highs.clearSolver()  # a plan must not depend on the one before
        highs.changeColsCost(len(self._columns), self._columns, problem.costs)
        highs.changeObjectiveOffset(problem.fixed_cost)
        self.load_limits()

    def load_limits(self) -> None:
        """Copies all but the costs, and keeps the last solve's basis."""
        self._load_rows()
        self.load_tangents()

    def _load_rows(self, may_be_slack: Array | bool = True) -> None:
        rhs = _joined([row.rhs for row in self._rows])
        lower = np.where(self._is_at_most & may_be_slack, -np.inf, rhs)
        upper = np.where(self._is_at_least & may_be_slack, np.inf, rhs)
        self._highs.changeRowsBounds(len(rhs), np.arange(len(rhs), dtype=np.int32), lower, upper)  # type: ignore[attr-defined]

    def load_tangents(self) -> None:
        """Copies the bounds and coefficients, which is all that new tangents change."""
        self.lower = _joined([var.lower for var in self._problem.variables])
        self.upper = _joined([var.upper for var in self._problem.variables])
        coefficients = _joined([row.coefficients for row in self._problem.rows_with_data])
        changed = (coefficients != self._coefficients) & (self._cell_columns >= 0)
        cells = self._cell_rows[changed], self._cell_columns[changed], coefficients[changed]
        for row, column, value in zip(*(part.tolist() for part in cells), strict=True):
            self._highs.changeCoeff(row, column, value)
        self._coefficients = coefficients

    def solve_linear(self, fixed: Array, time_limit_s: float, below: float = np.inf) -> Result | None:
        """Solves with no integers. `fixed` pins the variables for which it is not NaN.

        It gives up as infeasible once it finds that the objective cannot be `below` a value.
        """
        free = np.isnan(fixed)
        self._set_bounds(np.where(free, self.lower, fixed), np.where(free, self.upper, fixed))
        self._highs.setOptionValue("objective_bound", below)
        return self._run(time_limit_s)

    def solve_among_equals(
        self, optimum: Result, fixed: Array, costs: Array, time_limit_s: float
    ) -> Result | None:
        """Minimises other costs over the solutions that cost the same as a linear optimum.

        Those are the ones that move no variable with a reduced cost, and leave no slack in a row with a dual.
        """
        highs, count = self._highs, len(self._columns)
        highs.changeColsCost(count, self._columns, costs)
        self._load_rows(np.abs(optimum.duals) <= NO_COST)
        try:
            return self.solve_linear(
                np.where(np.abs(optimum.reduced_costs) > NO_COST, optimum.values, fixed), time_limit_s
            )
        finally:
            highs.changeColsCost(count, self._columns, self._problem.costs)
            self._load_rows()

    @staticmethod
    def solve_mixed(
        model: Matrices, is_integer: Array, start: Array | None, effort: Effort, time_limit_s: float
    ) -> Branched | None:
        """HiGHS's own search, in an instance of its own. None if it stopped with no solution."""
        options = {
            "mip_rel_gap": effort.gap,
            # The tree is searched sooner than it is pruned by strong branching and more cuts.
            "mip_pscost_minreliable": 0,
            "mip_allow_cut_separation_at_nodes": False,
        }
        if effort.most_nodes:  # then a good plan counts for more than its proof
            options |= {
                "mip_max_nodes": effort.most_nodes,
                "mip_heuristic_run_rins": True,
                "mip_heuristic_run_rens": True,
            }
        if effort.only_proves:
            options |= {"mip_heuristic_effort": 0.0, "mip_pool_soft_limit": 100, "mip_lp_age_limit": 3}
        if model.has_totals:
            options["presolve_rule_off"] = FREE_COLUMN_SUBSTITUTION
        highs = _instance(model, is_integer, options, time_limit_s)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.run()
        status, info = _status(highs), highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return None
        values, objective = np.array(highs.getSolution().col_value), info.objective_function_value
        is_finished = status == Status.kOptimal
        bound = info.mip_dual_bound if is_integer.any() else objective if is_finished else -np.inf
        return Branched(np.clip(values, model.lower, model.upper), objective, bound, is_finished)

    @staticmethod
    def solve_relaxed(model: Matrices, time_limit_s: float) -> Result | None:
        """With no integers, in an instance of its own. None if time ran out."""
        highs = _instance(model, np.zeros(len(model.costs), bool), {}, time_limit_s)
        highs.run()
        if _status(highs) != Status.kOptimal:
            return None
        solution = highs.getSolution()
        return Result(np.array(solution.col_value), highs.getObjectiveValue(), solution)

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        """From one node of a tree to the next, only a few change."""
        changed = self._columns[(lower != self._bounds[0]) | (upper != self._bounds[1])]
        self._highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._bounds = lower, upper

    def _run(self, time_limit_s: float) -> Result | None:
        """None if time ran out."""
        highs = self._highs
        # The clock runs on from solve to solve.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(time_limit_s, 0.0))
        highs.run()
        if highs.getModelStatus() not in (Status.kOptimal, Status.kTimeLimit, *NO_SOLUTION):
            highs.clearSolver()  # the last solve's basis can be a numerically poor start
            highs.run()
        if _status(highs) != Status.kOptimal:
            return None
        solution = highs.getSolution()
        values = np.fromiter(solution.col_value, float, len(self._columns)).clip(*self._bounds)
        return Result(values, highs.getObjectiveValue(), solution)


def _instance(
    model: Matrices, is_integer: Array, options: dict[str, Any], time_limit_s: float
) -> highspy.Highs:
    highs, cells = highspy.Highs(), model.cells  # type: ignore[no-untyped-call]
    for name, value in (OPTIONS | options | {"time_limit": max(time_limit_s, 0.0)}).items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(len(model.costs), len(model.row_lower), cells.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), model.fixed_cost),
        *(model.costs, model.lower, model.upper, model.row_lower, model.row_upper),
        *(cells.indptr.astype(np.int32), cells.indices.astype(np.int32), cells.data),
        is_integer.astype(np.int32),
    )
    return highs


def _status(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Raises unless it has finished or has reached a limit."""
    status = highs.getModelStatus()
    if status in (*NO_SOLUTION, Status.kUnboundedOrInfeasible):
        raise InfeasibleError("the model has no feasible solution")
    if status not in (Status.kOptimal, Status.kTimeLimit, Status.kSolutionLimit):
        raise PlanningError(f"HiGHS stopped with status {highs.modelStatusToString(status)}")
    return status


@contextmanager
def _no_standard_output() -> Iterator[None]:
    """HiGHS prints a banner while linopy fills it, before any option is set. That would spoil JSON output."""
    with _STANDARD_OUTPUT, Path(os.devnull).open("wb") as nowhere:
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays]) if arrays else np.zeros(0, dtype=int)
