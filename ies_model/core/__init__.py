"""What everything else is written in: units, the calendar, signals and a plan's window."""
