"""Reads meters and series from the database, and turns their samples into each step's evidence.

    reader                Asks the database for all meters of some steps
    meter                 One meter or series: its request, and the validation of its samples
    limits                Plausibility checks against the limit of a flow
    interval_means        From valid samples to a mean for each step
    lost_counter_totals   Rebuilds the totals of an energy counter that the database lost
    first_step            Finds the step at which a new ledger begins

Counter wrap, resets and glitches are handled in `daemon.inputs.counters`.
"""
