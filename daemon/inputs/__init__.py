"""Reads and checks the daemon's inputs, and estimates the plant's state. Each repair raises a warning.

From the database to clean values:

- `sources` finds each input and converts it to iesd's units. `sums` adds up several meters.
- `validity` rejects impossible readings, and `no_data_codes` knows values such as 65535.
- `counters` turns an energy counter's totals into power.
- `averaging` resamples a series by zero-order hold, and `steps` picks each step's value.
  `meter_means` averages a power meter's samples for the ledger.
- `plausibility/` looks for wrong units in a site and its series.

State estimation (docs/inputs.md):

- `observation` reads the recent telemetry, and `commands` logs the recent setpoints.
  `device_signals` gives one device's view of both.
- `state_of_charge` tracks each storage device by energy counting.
- `unit_status` decides whether a unit runs, by a majority vote of its signals.
- `setpoint_tracking` finds devices that do not follow, and retries them with exponential back-off.
- `load_surprise` measures a load that is so far off its forecast that the plan does harm.
- `estimator` joins those into the state that a plan starts from. Start reading there.

What lies ahead:

- `forecasts` gives each series for the horizon, with its gaps filled.
- `bonus_budget` estimates the opportunity cost of using up a bonus's full-load hours.
"""
