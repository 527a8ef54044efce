"""Runs `iesd` with a clock that the test sets by writing epoch seconds to a file: clocked FILE ARGUMENT..."""

import sys
import threading
import time
from pathlib import Path

import time_machine

from daemon.cli import main


def follow(file, clock):
    """Move the clock whenever the file changes."""
    last = file.read_text()
    while True:
        time.sleep(0.05)
        if (text := file.read_text()) not in (last, ""):
            clock.move_to(float(text))
            last = text


if __name__ == "__main__":
    file = Path(sys.argv[1])
    with time_machine.travel(float(file.read_text())) as clock:
        threading.Thread(target=follow, args=(file, clock), daemon=True).start()
        sys.exit(main(sys.argv[2:]))
