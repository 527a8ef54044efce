"""The pages of a backtest and of a study."""
