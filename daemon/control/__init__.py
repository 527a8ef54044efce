"""The rolling-horizon model predictive controller (MPC).

Each cycle estimates the plant's state, plans the whole horizon, and issues only the first step's setpoints.
The next cycle plans again from new measurements.

    site_controller.py     All of a site's jobs, for the service and the simulator to drive. Start here
    connections.py         Its journal, links and database, which it opens anew when their settings change
    cycle.py               One cycle, and the monitoring pass between cycles
    decision.py            The fallback ladder: a new plan, the last good plan, or the rule-based fallback
    schedule.py            The last good plan, and whether it still fits the plant
    monitoring.py          The events that trigger a re-plan within a step
    gate.py                The safety gate, through which every command passes
    command_path.py        From a decision to the links, and what has reached the plant; with outlet.py
    balancing/             Real-time balancing of the grid exchange by storage devices
    operator_overrides.py  The overrides that operators set, and the hand-over to local control
    operator_actions.py    What an operator can do, from a command or the page; with override_preview.py
    alarms/                From events to alarms, and from alarms to a person
    history.py             The event history; with state_files.py
    coordination.py        What a site's services share: lease.py (one writer) and shared_overrides.py
    outcome.py             A cycle's result, and its record in the database
    points.py              Setpoints and plans as database points
    records.py             What a cycle leaves in the journal
    attempts.py            Keeps a failed part from failing the cycle
    clock.py               Guards against a wrong clock
"""
