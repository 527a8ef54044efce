"""Forecasts that iesd makes itself, from the history of a series.

Point forecasts (docs/forecasts.md):

- `forecaster` keeps a model for each series, and trains it again each day. Start reading there.
- `model` is the forecast: the series' usual `pattern`, plus a correction from its latest errors.
- `profiles` fills a series that has too little history for a model.
- `history` holds a series and its regressors, and `sklearn_loader` imports scikit-learn on first use.

What a point forecast hides from a storage device that balances the grid exchange (docs/regulation.md):

- `outlook` passes the results of the next three to the plan, as further series.
- `scenarios` makes scenarios of the net load from past days.
- `peak_shaving` finds the import ceiling to hold under a demand charge, and the reserve that it takes.
- `charge_target` finds how much energy it pays to store before the price changes.
"""
