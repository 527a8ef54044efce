"""The pages, tables and sentences that report on a simulation, built from the parts in `daemon.report`.

- `backtest`: the report of a backtest, and `backtest_charts` its charts.
- `metered`: what a backtest from the database adds about the plant as it was really run.
- `variants`: the report of `backtest --vary`.
- `study`: the paper's scenarios and sweeps.
"""
