"""The words in which plants and home automation write a status."""

ON = ("on", "true", "yes", "run", "running", "active", "started", "ein", "an")
OFF = ("off", "false", "no", "stop", "stopped", "inactive", "standby", "idle", "aus")
STATUSES = dict.fromkeys(ON, 1.0) | dict.fromkeys(OFF, 0.0)
