"""The time limits of the perfect-foresight search. No small span reaches one, so the searches are mocks."""

from unittest.mock import Mock

import pytest

from daemon.simulation import perfect_foresight
from ies_model import PlanningError
from ies_model.solver.decomposition import decompose_in_time
from ies_model.solver.search import Solution

NO_PLAN = PlanningError("the time limit passed with no solution")


def ended(gap, status="time_limit"):
    """A search's result, whose solution has only a gap and a status."""
    return None, Solution(None, None, gap, status, None)


@pytest.mark.parametrize(
    ("results", "gap"),
    [
        ([ended(0.01, "optimal")], 0.01),
        ([ended(4e-4)], 4e-4),
        ([ended(0.01), ended(0.002)], 0.002),
        ([ended(0.01), ended(0.02)], 0.01),
        ([ended(0.01), NO_PLAN], 0.01),
        ([NO_PLAN, ended(0.02)], 0.02),
        ([NO_PLAN, NO_PLAN], None),
    ],
)
def test_perfect_foresight_searches_on_only_while_its_bound_is_far_off_and_keeps_the_closest(
    monkeypatch, results, gap
):
    run = Mock(side_effect=results)
    monkeypatch.setattr(perfect_foresight, "LexicographicSearch", lambda *_: Mock(run=run))
    found = perfect_foresight._search(Mock(), None, None, None)
    assert (found and found.gap, run.call_count) == (gap, len(results))


def test_perfect_foresight_passes_the_decomposition_in_time_to_its_search(monkeypatch):
    run = Mock(return_value=ended(0, "optimal"))
    monkeypatch.setattr(perfect_foresight, "LexicographicSearch", lambda *_: Mock(run=run))
    perfect_foresight._search(Mock(), None, None, None)
    assert run.call_args.kwargs["extra_strategies"] == [decompose_in_time]
