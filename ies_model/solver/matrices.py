"""A problem's data as sparse matrices, from which the search derives the models that it branches on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import Row
from ies_model.core.base import Array


class Matrices(NamedTuple):
    """An LP in matrix form.

    Minimise costs @ x + fixed_cost, with lower <= x <= upper and row_lower <= coefficients @ x <= row_upper.
    """

    coefficients: sparse.csr_array
    row_lower: Array
    row_upper: Array
    costs: Array
    lower: Array
    upper: Array
    fixed_cost: float
    has_totals: bool = False  # whether `with_totals` has added columns

    @classmethod
    def of(cls, problem: Problem) -> "Matrices":
        """The problem with its present data. Columns and rows are in the order of linopy's labels."""
        lower = np.concatenate([var.lower.ravel() for var in problem.variables])
        upper = np.concatenate([var.upper.ravel() for var in problem.variables])
        no_rows = sparse.csr_array((0, len(lower)))
        empty = cls(no_rows, np.zeros(0), np.zeros(0), problem.costs, lower, upper, problem.fixed_cost)
        return empty.with_rows(list(problem.rows.values()))

    def with_rows(self, rows: list[Row]) -> "Matrices":
        """The same model with more rows, which follow the others in the order given."""
        if not rows:
            return self
        rhs = np.concatenate([row.rhs for row in rows])
        signs = np.concatenate([np.full(len(row.rhs), row.sign) for row in rows])
        widths = np.concatenate([np.full(len(row.rhs), row.variables.shape[1]) for row in rows])
        columns = np.concatenate([row.variables.ravel() for row in rows])
        values = np.concatenate([row.coefficients.ravel() for row in rows])
        used = (columns >= 0) & (values != 0)
        positions = np.repeat(np.arange(len(rhs)), widths)[used], columns[used]
        added = sparse.csr_array((values[used], positions), shape=(len(rhs), len(self.costs)))
        return self._replace(
            coefficients=sparse.vstack([self.coefficients, added], format="csr"),
            row_lower=np.append(self.row_lower, np.where(signs == "<=", -np.inf, rhs)),
            row_upper=np.append(self.row_upper, np.where(signs == ">=", np.inf, rhs)),
        )

    def with_totals(self, summed: list[Array]) -> "Matrices":
        """The same model with one more column for each list of columns, which equals their sum."""
        if not summed:
            return self
        count = len(summed)
        rows = np.repeat(np.arange(count), [len(columns) for columns in summed])
        sums = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.concatenate(summed))), (count, len(self.costs))
        )
        zeros = np.zeros(count)
        return self._replace(
            coefficients=sparse.block_array(
                [[self.coefficients, None], [sums, -sparse.eye_array(count)]], format="csr"
            ),
            row_lower=np.append(self.row_lower, zeros),
            row_upper=np.append(self.row_upper, zeros),
            costs=np.append(self.costs, zeros),
            lower=np.append(self.lower, zeros),
            upper=np.append(self.upper, sums @ self.upper),
            has_totals=True,
        )
