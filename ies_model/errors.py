"""The exceptions that planning raises."""


class InputError(ValueError):
    """The user's input cannot be used. The message names the cause and the fix."""


class PlanningError(RuntimeError):
    """The input was good, but the solver gave no plan that passes the audit."""
