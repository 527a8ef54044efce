"""Backtests, studies and simulated plants, which run the real control cycle without a real site.

A backtest (`iesd backtest`) starts in `backtest`, and `variants` repeats it with other settings:

1. Its data: `recording`, from a file or from the database by `stored_history`. `known_ahead` says what a
   cycle may see of it.
2. Its controllers: iesd in `closed_loop`, the rule-based ones in `rivals` (from `rule` and `baselines`), and
   the lower bound in `perfect_foresight`. `pieces` cuts a long span, so that it runs in `parallel`.
3. Its costs: `score` and `fine_score`, with prices from `carrier_values`. `partial_periods` sets apart
   the demand charges of a short span.

`saving_to_date` runs one of those rules on what the ledger has booked, for the live service.

`plant/` is the one simulated plant. `stress/` plays it in virtual time against the whole service.
`real_time` plays it on the wall clock for `iesd simulate`, after `history` has filled in its past.
`generated` makes up loads, weather and prices, in the `profiles` that fit a site.

`study` runs the paper's scenarios and sweeps. `reports/` turns backtests and studies into pages.
"""
