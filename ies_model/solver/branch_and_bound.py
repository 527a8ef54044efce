"""Best-first branch and bound for small trees. HiGHS solves each node's LP from the last one's basis.

HiGHS's MILP solver spends longer on presolve and cuts than a day with a few units needs for its whole tree.
"""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from ies_model.algebra.terms import OVERLAP_TOLERANCE_KW, MutualExclusion
from ies_model.core.base import Array
from ies_model.errors import PlanningError
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import INTEGRALITY_TOLERANCE, InfeasibleError, LpSolution
from ies_model.solver.incumbent import Incumbent
from ies_model.solver.relaxation import Relaxation

NODE_LIMIT = 200  # past this, HiGHS's cuts pay for themselves

Fixings = dict[int, float]  # values by variable label


def branch_and_bound(relaxation: Relaxation, incumbent: Incumbent, deadline: Deadline) -> None:
    """Improves the incumbent and its bound with a tree of at most `NODE_LIMIT` nodes.

    It starts a new tree only if a finer outer approximation gives that something new to find.
    """
    while not incumbent.is_good_enough():
        refinements = relaxation.refinements
        tree = BranchingTree(relaxation, cutoff=incumbent.objective)
        is_closed = tree.search(incumbent.target_gap, deadline)
        incumbent.raise_bound(tree.bound)
        relaxation.enforce(tree.branched_exclusions)
        if tree.solution is not None:
            incumbent.offer(relaxation.refine_and_dispatch(tree.solution, deadline))
        if not is_closed or refinements == relaxation.refinements:
            break


class OpenNode(NamedTuple):
    """A node whose LP is not solved yet. Nodes sort by their bound, and then the newest first."""

    bound: float  # its parent's objective
    order: int
    fixings: Fixings


class BranchingTree:
    """A branch-and-bound tree that looks for a solution cheaper than `cutoff`.

    It always solves the node with the lowest bound next, so that bound holds for the whole tree.
    """

    def __init__(self, relaxation: Relaxation, cutoff: float) -> None:
        self._relaxation = relaxation
        self._cutoff = cutoff
        self._nodes = [OpenNode(-np.inf, 0, {})]  # a heap
        self._order = count(-1, -1)
        self.solution: LpSolution | None = None  # the best integer solution, if any beats the cutoff
        self.branched_exclusions: set[MutualExclusion] = set()

    @property
    def bound(self) -> float:
        """The lower bound on the optimum that the tree has proven."""
        return min(self._nodes[0].bound, self._cutoff) if self._nodes else self._cutoff

    def search(self, gap: float, deadline: Deadline) -> bool:
        """Solves nodes, and returns whether it closed the gap before the node limit or the deadline."""
        for _ in range(NODE_LIMIT):
            if self._is_closed(gap) or not self._solve_next_node(deadline):
                break
        if not self._nodes and np.isinf(self._cutoff):
            raise InfeasibleError("the model has no feasible solution")
        return self._is_closed(gap)

    def _is_closed(self, gap: float) -> bool:
        if np.isinf(self._cutoff):
            return not self._nodes
        return self._cutoff - self.bound <= gap * abs(self._cutoff)

    def _solve_next_node(self, deadline: Deadline) -> bool:
        """Solves the node with the lowest bound, and prunes it, branches on it or keeps its solution.

        False if it could not be solved. The node then stays open, and so the bound still holds.
        """
        fixings = self._nodes[0].fixings
        fixed = self._relaxation.nothing_fixed()
        fixed[list(fixings)] = list(fixings.values())
        try:
            solved = self._relaxation.highs.solve_lp(fixed, deadline.left_s(), cutoff=self._cutoff)
        except InfeasibleError:
            heapq.heappop(self._nodes)
            return True
        except PlanningError:
            return False
        if solved is None:
            return False
        heapq.heappop(self._nodes)
        if solved.objective < self._cutoff:
            branches = self._branches(solved.values)
            for branch in branches:
                heapq.heappush(self._nodes, OpenNode(solved.objective, next(self._order), fixings | branch))
            if not branches:
                self.solution = solved
                self._cutoff = solved.objective
        return True

    def _branches(self, values: Array) -> list[Fixings]:
        """The two branches on the most fractional binary, or else on the most violated mutual exclusion.

        There are none if the solution is feasible.
        """
        binaries = self._relaxation.binaries
        fractionality = np.minimum(values[binaries], 1 - values[binaries])
        if fractionality.max(initial=0) > INTEGRALITY_TOLERANCE:
            label = int(binaries[fractionality.argmax()])
            return [{label: 0}, {label: 1}]
        exclusions = self._relaxation.problem.mutual_exclusions
        worst = max(exclusions, key=lambda exclusion: exclusion.overlap_kw(values).max(), default=None)
        if worst is None or worst.overlap_kw(values).max() <= OVERLAP_TOLERANCE_KW:
            return []
        self.branched_exclusions.add(worst)
        step = worst.overlap_kw(values).argmax()
        return [{int(flow.labels[step]): 0} for flow in (worst.first, worst.second)]
