"""Every call to the HiGHS solver.

A problem's LPs are solved in one instance, which linopy builds and which is kept from plan to plan. The
models that a search derives from the problem are each solved in a new instance.
"""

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
ZERO_DUAL = 1e-9
INTEGRALITY_TOLERANCE = 1e-6  # this near to 0 or 1 counts as integer, as in HiGHS
Status = highspy.HighsModelStatus
NO_SOLUTION = (Status.kInfeasible, Status.kObjectiveBound)
_STANDARD_OUTPUT = threading.Lock()


class InfeasibleError(PlanningError):
    """No flows satisfy the constraints."""


class LpSolution(NamedTuple):
    """The optimum of an LP."""

    values: Array  # by variable label
    objective: float
    raw: highspy.HighsSolution  # most solves are a tree's nodes, whose duals nobody reads

    @property
    def duals(self) -> Array:
        """The shadow prices, by constraint label."""
        return np.fromiter(self.raw.row_dual, float)

    @property
    def reduced_costs(self) -> Array:
        """The duals of the variables' bounds, by variable label."""
        return np.fromiter(self.raw.col_dual, float)


class MilpSolution(NamedTuple):
    """The best integer solution that HiGHS found for a MILP."""

    values: Array
    objective: float
    bound: float  # the lower bound that it has proven
    finished: bool  # it reached the gap, and not the limit on nodes or time


class MilpOptions(NamedTuple):
    """When HiGHS's MILP solver stops, and what it spends its time on."""

    gap: float  # relative
    node_limit: int | None = None  # unlike a time, it gives the same plan on any machine
    focus_on_bound: bool = False  # the MIP start is known to be near the optimum


class Highs:
    """A problem's LP relaxation in a HiGHS instance that is kept, so that each solve has a warm start.

    New data is copied straight from the problem's arrays, past linopy. No variable or row is masked, so
    linopy's labels are HiGHS's indices. tests/ies_model/algebra/test_linopy_arrays.py checks that.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows = list(problem.rows.values())
        signs = np.concatenate([np.full(len(row.rhs), row.sign) for row in self._rows])
        self._is_at_most, self._is_at_least = signs == "<=", signs == ">="
        # The matrix entries that can change: their rows, their columns and the values that HiGHS holds.
        changing = problem.rows_with_data
        self._entry_rows = _flattened(
            [np.broadcast_to(row.labels[:, None], row.variables.shape) for row in changing]
        )
        self._entry_columns = _flattened([row.variables for row in changing])
        self._coefficients = _flattened([row.coefficients for row in changing])
        with _no_standard_output():
            self._solver = Solver.from_name("highs", problem.model, "direct", OPTIONS, set_names=False)
        self._highs: highspy.Highs = self._solver.solver_model
        self._columns = np.arange(len(problem.costs), dtype=np.int32)
        count = len(self._columns)
        self._highs.changeColsIntegrality(count, self._columns, np.zeros(count, np.uint8))
        self.lower = self.upper = np.full(len(self._columns), np.nan)  # the problem's, once loaded
        self._bounds = self.lower, self.upper  # those that HiGHS holds
        self._row_bounds = np.full(len(signs), np.nan), np.full(len(signs), np.nan)  # likewise
        self._optimum: LpSolution | None = None  # of the LP that HiGHS holds, until any of its data changes

    def basis(self) -> highspy.HighsBasis:
        """A copy of the last solve's basis."""
        return self._highs.getBasis()

    def load_data(self, warm_start: highspy.HighsBasis | None = None) -> None:
        """Copies all of the problem's data into HiGHS. The next solve starts afresh, or from `warm_start`.

        linopy could update the instance too, but its comparison of snapshots takes longer than a solve.
        """
        problem, highs = self._problem, self._highs
        highs.clearSolver()  # a plan must not depend on the one before
        highs.changeColsCost(len(self._columns), self._columns, problem.costs)
        highs.changeObjectiveOffset(problem.fixed_cost)
        self.load_constraints()
        if warm_start is not None and warm_start.valid:
            highs.setBasis(warm_start)

    def load_constraints(self) -> None:
        """Copies all but the costs, and keeps the last solve's basis."""
        self._load_rows()
        self.load_bounds_and_coefficients()

    def _load_rows(self, may_be_slack: Array | bool = True) -> None:
        """Copies the right-hand sides. An inequality that may not be slack becomes an equation."""
        rhs = _flattened([row.rhs for row in self._rows])
        lower = np.where(self._is_at_most & may_be_slack, -np.inf, rhs)
        upper = np.where(self._is_at_least & may_be_slack, np.inf, rhs)
        changed = _differing((lower, upper), self._row_bounds)
        self._highs.changeRowsBounds(len(changed), changed, lower[changed], upper[changed])  # type: ignore[attr-defined]
        self._row_bounds = lower, upper
        self._optimum = None

    def load_bounds_and_coefficients(self) -> None:
        """Copies the bounds and coefficients, which is all that a finer outer approximation changes."""
        self.lower = _flattened([var.lower for var in self._problem.variables])
        self.upper = _flattened([var.upper for var in self._problem.variables])
        coefficients = _flattened([row.coefficients for row in self._problem.rows_with_data])
        changed = (coefficients != self._coefficients) & (self._entry_columns >= 0)
        entries = self._entry_rows[changed], self._entry_columns[changed], coefficients[changed]
        for row, column, value in zip(*(array.tolist() for array in entries), strict=True):
            self._highs.changeCoeff(row, column, value)
        self._coefficients = coefficients
        self._optimum = None

    def solve_lp(self, fixed: Array, time_limit_s: float, cutoff: float = np.inf) -> LpSolution | None:
        """Solves the LP with the variables fixed for which `fixed` is not NaN. None if time ran out.

        It raises `InfeasibleError` also once it finds that the objective cannot be below `cutoff`.
        """
        free = np.isnan(fixed)
        self._set_bounds(np.where(free, self.lower, fixed), np.where(free, self.upper, fixed))
        if self._optimum is None or self._optimum.objective >= cutoff:  # else this very LP was just solved
            self._optimum = None  # in case the solve raises
            self._highs.setOptionValue("objective_bound", cutoff)
            self._optimum = self._run(time_limit_s)
        return self._optimum

    def solve_on_optimal_face(
        self, optimum: LpSolution, fixed: Array, costs: Array, time_limit_s: float
    ) -> LpSolution | None:
        """Minimises other costs over the solutions that cost the same as an LP's optimum.

        By complementary slackness, those move no variable with a reduced cost, and leave no slack in a row
        with a dual.
        """
        highs, count = self._highs, len(self._columns)
        highs.changeColsCost(count, self._columns, costs)
        self._load_rows(np.abs(optimum.duals) <= ZERO_DUAL)
        try:
            has_reduced_cost = np.abs(optimum.reduced_costs) > ZERO_DUAL
            return self.solve_lp(np.where(has_reduced_cost, optimum.values, fixed), time_limit_s)
        finally:
            highs.changeColsCost(count, self._columns, self._problem.costs)
            self._load_rows()

    @staticmethod
    def solve_milp(
        model: Matrices, is_integer: Array, mip_start: Array | None, options: MilpOptions, time_limit_s: float
    ) -> MilpSolution | None:
        """Solves a MILP by branch and cut, in a new instance. None if it stopped with no solution."""
        highs_options = {
            "mip_rel_gap": options.gap,
            # The tree is searched sooner than it is pruned by strong branching and more cuts.
            "mip_pscost_minreliable": 0,
            "mip_allow_cut_separation_at_nodes": False,
        }
        if options.node_limit:  # then a good plan counts for more than its proof
            highs_options |= {
                "mip_max_nodes": options.node_limit,
                "mip_heuristic_run_rins": True,
                "mip_heuristic_run_rens": True,
            }
        if options.focus_on_bound:
            highs_options |= {"mip_heuristic_effort": 0.0, "mip_pool_soft_limit": 100, "mip_lp_age_limit": 3}
        if model.has_totals:
            highs_options["presolve_rule_off"] = FREE_COLUMN_SUBSTITUTION
        highs = _new_instance(model, is_integer, highs_options, time_limit_s)
        if mip_start is not None:
            highs.setSolution(len(mip_start), np.arange(len(mip_start), dtype=np.int32), mip_start)
        highs.run()
        status, info = _status(highs), highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return None
        values, objective = np.array(highs.getSolution().col_value), info.objective_function_value
        is_finished = status == Status.kOptimal
        bound = info.mip_dual_bound
        if not is_integer.any():  # HiGHS has solved it as an LP, which sets no such bound
            bound = objective if is_finished else -np.inf
        return MilpSolution(np.clip(values, model.lower, model.upper), objective, bound, is_finished)

    @staticmethod
    def solve_relaxation(model: Matrices, time_limit_s: float) -> LpSolution | None:
        """Solves a model's LP relaxation, in a new instance. None if time ran out."""
        highs = _new_instance(model, np.zeros(len(model.costs), bool), {}, time_limit_s)
        highs.run()
        if _status(highs) != Status.kOptimal:
            return None
        solution = highs.getSolution()
        return LpSolution(np.array(solution.col_value), highs.getObjectiveValue(), solution)

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        """Passes on the bounds that differ. From one node of a tree to the next, only a few do."""
        changed = _differing((lower, upper), self._bounds)
        self._highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._bounds = lower, upper
        if len(changed):
            self._optimum = None

    def _run(self, time_limit_s: float) -> LpSolution | None:
        """Solves the LP that the kept instance holds. None if time ran out."""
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
        return LpSolution(values, highs.getObjectiveValue(), solution)


def _new_instance(
    model: Matrices, is_integer: Array, options: dict[str, Any], time_limit_s: float
) -> highspy.Highs:
    """A new HiGHS instance that holds a model."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    matrix = model.coefficients
    for name, value in (OPTIONS | options | {"time_limit": max(time_limit_s, 0.0)}).items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(len(model.costs), len(model.row_lower), matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), model.fixed_cost),
        *(model.costs, model.lower, model.upper, model.row_lower, model.row_upper),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        is_integer.astype(np.int32),
    )
    return highs


def _status(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """The status of the last solve. It raises unless that has finished or has reached a limit."""
    status = highs.getModelStatus()
    if status in (*NO_SOLUTION, Status.kUnboundedOrInfeasible):
        raise InfeasibleError("the model has no feasible solution")
    if status not in (Status.kOptimal, Status.kTimeLimit, Status.kSolutionLimit):
        raise PlanningError(f"HiGHS stopped with status {highs.modelStatusToString(status)}")
    return status


@contextmanager
def _no_standard_output() -> Iterator[None]:
    """Silences the process's standard output.

    HiGHS prints a banner while linopy fills it, before any option is set. That would spoil JSON output.
    """
    with _STANDARD_OUTPUT, Path(os.devnull).open("wb") as nowhere:
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def _differing(bounds: tuple[Array, Array], others: tuple[Array, Array]) -> Array:
    """The indices at which two pairs of lower and upper bounds differ."""
    return np.flatnonzero((bounds[0] != others[0]) | (bounds[1] != others[1])).astype(np.int32)


def _flattened(arrays: list[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays]) if arrays else np.zeros(0, dtype=int)
