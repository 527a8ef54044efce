"""The application around the model in `ies_model`: all that touches files, databases, the clock or the plant.

Start with `cli.py` for the commands, or `control/cycle.py` for the controller. docs/architecture.md maps the
packages.
"""
