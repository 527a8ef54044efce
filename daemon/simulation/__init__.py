"""Backtests, studies and simulated plants, which run the real control cycle without a real site.

A backtest (`iesd backtest`) starts in `backtest`, and `variants` repeats it with other settings:

1. Its data: `recording`, from a file or from the database by `stored_history`. `known_ahead` says what a
   cycle may see of it.
2. Its controllers: iesd in `closed_loop`, the rule-based ones in `rule` and `baselines`, and the lower bound
   in `perfect_foresight`.
3. Its costs: `score` and `fine_score`, with prices from `carrier_values`.

The simulated plants:

- `plant` is ideal, and runs a step at a time.
- `ticking` runs minutes at a time, with the injected `faults`, and reports through `sensors`.
- `live` runs in real time for `iesd simulate`, `fast` does so each second, and `wired` behind a Modbus `plc`.
  `history` first fills in their past, and `generated` makes up their loads, weather and prices.

`study` runs the paper's scenarios and sweeps. `reports/` turns backtests and studies into pages.
"""
