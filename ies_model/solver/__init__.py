"""Solves the unit commitment and dispatch MILP with HiGHS. Start with `search.py`.

    search.py            Runs the strategies in order, until the incumbent is within the gap
    lexicographic.py     Runs further searches if a solution misses a soft limit, so that money comes last

The strategies:
    rounding.py          Rounding of the LP relaxation
    branch_and_bound.py  Best-first branch and bound, for few binaries
    milp.py              HiGHS's branch and cut: on hourly blocks, and at full resolution
    decomposition.py     Lagrangian decomposition in time. Only a backtest's perfect-foresight run imports it

What they share:
    incumbent.py         The best solution so far, the lower bound and the stopping rule
    deadline.py          The time limit
    relaxation.py        The LP relaxation, with lazy mutual exclusions and the outer approximation

The models that HiGHS branches on:
    matrices.py          The problem as sparse matrices
    aggregation.py       Aggregation of identical units, and of steps into blocks
    identical_units.py   Finds identical units, and shares a commitment out among them
    cuts.py              Cuts against charging and discharging at once

And:
    postsolve.py         With the commitment fixed: the second objective, and shadow prices
    highs.py             Every call to HiGHS
"""
