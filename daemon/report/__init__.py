"""Self-contained HTML reports. `page`, `charts` and `colours` are the core that every report uses."""
