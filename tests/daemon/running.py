"""The real service in a process of its own, on a clock that the caller moves."""

import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager

from tests.servers import wait_for
from tests.support import PATIENCE_S, ROOT, free_port


class Running:
    """A running `iesd run`, with its clock, its log and its HTTP routes."""

    def __init__(self, folder, now, arguments, environment):
        self.clock, self.log = folder / "clock", folder / "log"
        self.port = free_port()
        self.set_clock(now)
        command = [sys.executable, "-m", "tests.daemon.clocked", self.clock, "run", *arguments]
        with self.log.open("w") as log:
            command += ["--set", f"service.port={self.port}"]
            self.process = subprocess.Popen(command, cwd=ROOT, stderr=log, env=os.environ | environment)

    def set_clock(self, now):
        self.clock.write_text(str(now))

    def lines(self):
        """The complete log lines so far, parsed."""
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]

    def wait(self, event, count=1, **fields):
        """Wait for the `count`th log line with this event and these fields, and return it."""

        def found():
            assert self.process.poll() is None, self.log.read_text()
            wanted = ({"event": event} | fields).items()
            return [line for line in self.lines() if wanted <= line.items()][count - 1 :]

        return wait_for(found, f"{count} of {event}")[0]

    def request(self, path, data=None):
        """Return the status and the body of an HTTP request to the service."""
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            answer = opener.open(f"http://127.0.0.1:{self.port}{path}", data, timeout=PATIENCE_S)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            return answer.status, answer.read().decode()


@contextmanager
def service(folder, now, *arguments, **environment):
    """Run the service from the time `now`, and kill it when the block ends."""
    running = Running(folder, now, arguments, environment)
    try:
        yield running
    finally:
        running.process.kill()
        running.process.wait()
