"""Books each step that has ended. docs/ledger.md says how, and in which order to read these files."""
