"""Property tests: any valid site gets an audited plan, and a kept model plans as a fresh one does."""

from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ies_model import InputError, Planner, PlanningError
from ies_model.core.window import Release
from ies_model.planner import RELEASE_WARNINGS
from ies_model.planning.audit import audit
from ies_model.planning.forecast import forecast_window
from ies_model.solver.highs import Highs
from tests.ies_model.random_sites import SEEDED, SITES, inputs, minimised

pytestmark = pytest.mark.slow


@settings(SEEDED, max_examples=40)
@given(SITES, st.data())
def test_a_valid_site_always_gets_a_plan_that_passes_the_audit(site, data):
    planner = Planner(site)
    for _ in range(3):
        forecast, state = data.draw(inputs(site))
        plan = planner.plan(forecast, state)
        stages = [stage for stage, warning in RELEASE_WARNINGS.items() if warning in plan.warnings]
        released = max(stages, default=Release.NOTHING)
        is_soft = any(warning.startswith("limit_broken") for warning in plan.warnings)
        window = replace(forecast_window(site, forecast, state), released=released, limits_are_soft=is_soft)
        assert audit(site, plan.fields, window) == []
        assert plan.status == "optimal"


def plan_badly(planner, forecast, state, trouble):
    """One more plan in a planner's life, which may go wrong before, in or after the solve."""
    with suppress(InputError, PlanningError):
        if trouble == "bad input":
            planner.plan(forecast.iloc[:0], state)
        elif trouble == "solver fails":
            with patch.object(Highs, "solve_lp", side_effect=PlanningError):
                planner.plan(forecast, state)
        elif trouble == "audit fails":
            with patch("ies_model.planner.audit", return_value=["broken"]):
                planner.plan(forecast, state)
        else:
            planner.plan(forecast, state)


@settings(SEEDED, max_examples=12)
@given(SITES, st.data())
def test_a_replan_costs_the_same_as_a_fresh_plan_whatever_came_before(site, data):
    planner, troubles = Planner(site), st.sampled_from([None, "bad input", "solver fails", "audit fails"])
    for trouble in data.draw(st.lists(troubles, min_size=2, max_size=4)):
        plan_badly(planner, *data.draw(inputs(site)), trouble)
    last = data.draw(inputs(site))
    fresh = minimised(site, Planner(site).plan(*last))
    # Either may stop at the gap, to which the outer approximation adds as much again, or 0.02.
    assert minimised(site, planner.plan(*last)) == pytest.approx(fresh, rel=2 * site.solver.mip_gap, abs=0.02)
