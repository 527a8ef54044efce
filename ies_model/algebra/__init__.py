"""The linopy problem that is built once and kept, and the pieces that its rules are written in."""
