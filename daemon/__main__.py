"""Lets `python -m daemon` stand in for the `iesd` command."""

import sys

from daemon.cli import main

if __name__ == "__main__":
    sys.exit(main())
