"""The stages of `Planner.plan`, from a site and a forecast to an audited plan.

Before the solve:
    forecast.py          Checks the caller's forecast and state, and makes a `Window` of them
    formulation.py       Builds the MILP from the site's components and markets
    hedge.py             Safety margins against forecast errors
    reserve.py           Reserves and SoC targets that were learnt from history

After it:
    second_objective.py  Chooses among plans of equal cost
    audit.py             Rechecks the plan without the solver
    marginal.py          The shadow prices of the carriers and of carbon
    exchange_limits.py   The grid exchange limits for real-time balancing
"""
