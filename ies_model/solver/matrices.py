"""A problem's data as sparse matrices, from which the search derives the models that it branches on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ies_model.algebra.problem import Problem
from ies_model.algebra.terms import Row
from ies_model.core.base import Array


class Matrices(NamedTuple):
    """Minimise costs @ x + fixed_cost, with x and cells @ x within their bounds."""

    cells: sparse.csr_array
    row_lower: Array
    row_upper: Array
    costs: Array
    lower: Array
    upper: Array
    fixed_cost: float
    has_totals: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Matrices":
        lower = np.concatenate([var.lower.ravel() for var in problem.variables])
        upper = np.concatenate([var.upper.ravel() for var in problem.variables])
        no_rows = sparse.csr_array((0, len(lower))), np.zeros(0), np.zeros(0)
        return cls(*no_rows, problem.costs, lower, upper, problem.fixed_cost).with_rows(
            [*problem.rows.values()]
        )

    def with_rows(self, rows: list[Row]) -> "Matrices":
        """The rows follow the others in the order given."""
        if not rows:
            return self
        rhs = np.concatenate([row.rhs for row in rows])
        signs = np.concatenate([np.full(len(row.rhs), row.sign) for row in rows])
        widths = np.concatenate([np.full(len(row.rhs), row.variables.shape[1]) for row in rows])
        columns = np.concatenate([row.variables.ravel() for row in rows])
        values = np.concatenate([row.coefficients.ravel() for row in rows])
        used = (columns >= 0) & (values != 0)
        places = np.repeat(np.arange(len(rhs)), widths)[used], columns[used]
        added = sparse.csr_array((values[used], places), shape=(len(rhs), len(self.costs)))
        return self._replace(
            cells=sparse.vstack([self.cells, added], format="csr"),
            row_lower=np.append(self.row_lower, np.where(signs == "<=", -np.inf, rhs)),
            row_upper=np.append(self.row_upper, np.where(signs == ">=", np.inf, rhs)),
        )

    def with_totals(self, summed: list[Array]) -> "Matrices":
        """One more column for each list of columns, which equals their sum."""
        count, rows = len(summed), np.repeat(np.arange(len(summed)), [len(own) for own in summed])
        if not count:
            return self
        sums = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.concatenate(summed))), (count, len(self.costs))
        )
        zeros = np.zeros(count)
        return self._replace(
            cells=sparse.block_array([[self.cells, None], [sums, -sparse.eye_array(count)]], format="csr"),
            row_lower=np.append(self.row_lower, zeros),
            row_upper=np.append(self.row_upper, zeros),
            costs=np.append(self.costs, zeros),
            lower=np.append(self.lower, zeros),
            upper=np.append(self.upper, sums @ self.upper),
            has_totals=True,
        )
