"""Times a poll of 100 adjacent registers beside a release, against a server with 10 ms of latency.

Run it with: python -m tests.benchmarks.polling FOLDER

FOLDER is a checkout of the release. Both sides must read the same values.
"""

import json
import sys
from pathlib import Path

from tests.benchmarks.against_release import run
from tests.daemon.links.gateway import Gateway
from tests.support import ROOT

REGISTERS, LATENCY_S, POLLS = 100, 0.01, 5
POLL = """
import json, sys, time
from daemon.links import bus
from daemon.settings.links import ModbusLink
port, registers, polls = map(int, sys.argv[1:])
points = {f"register_{address}": {"address": address} for address in range(registers)}
table = ModbusLink(protocol="modbus", host="127.0.0.1", port=port, read={"meter": points})
polled, seconds = {}, []
try:
    from daemon.runtime import SYSTEM
    link = bus.BusLink("plc", table, bus.open_bus(table), lambda _, values: polled.update(values), SYSTEM)
except ImportError:  # a release whose link opens its own bus
    link = bus.BusLink("plc", table, lambda _, values: polled.update(values))
for _ in range(polls):
    started = time.perf_counter()
    link.poll()
    seconds.append(time.perf_counter() - started)
print(json.dumps([sorted(seconds)[polls // 2], [polled["meter", name] for name in points]]))
"""


def main(release):
    with Gateway() as gateway:
        gateway.latency_s = LATENCY_S
        gateway.words.update({address: 7 * address for address in range(REGISTERS)})
        arguments = ("-c", POLL, gateway.server_address[1], REGISTERS, POLLS)
        (before_s, before), (now_s, now) = (json.loads(run(side, *arguments)) for side in (release, ROOT))
    assert before == now == [7 * address for address in range(REGISTERS)]
    print(f"a poll: {now_s:.4f} s, {now_s / before_s:.3f} of the release's {before_s:.3f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
