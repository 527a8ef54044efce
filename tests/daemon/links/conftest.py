"""Fixtures for the links' tests: a PLC of each protocol, and a site that is linked to it."""

import os
import resource
from contextlib import ExitStack, closing
from functools import partial

import pytest
import time_machine

from daemon.links.ports import Ports
from daemon.links.recorder import Recorder
from daemon.links.site import Links
from tests.daemon.links.plants import BacnetPlant, ModbusPlant, OpcUaPlant
from tests.daemon.rig import T0


def serving(server):
    server.start()
    yield server
    server.stop()
    server.loop.stop()


@pytest.fixture(scope="module")
def modbus():
    yield from serving(ModbusPlant())


@pytest.fixture(scope="module")
def opcua():
    yield from serving(OpcUaPlant())


@pytest.fixture(scope="module")
def bacnet():
    yield from serving(BacnetPlant())


@pytest.fixture(params=["modbus", "bacnet", pytest.param("opcua", marks=pytest.mark.slow)])
def plant(request):
    server = request.getfixturevalue(request.param)
    server.clear()
    return server


@pytest.fixture
def clock():
    with time_machine.travel(T0 + 5, tick=False) as moved:
        yield moved


@pytest.fixture
def many_open_files():
    """Fill the file descriptors that `select` can wait on, as a large fleet does."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft_limit, 2048), hard_limit))
    descriptors = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    yield
    for descriptor in descriptors:
        os.close(descriptor)


def publish(links, setpoints):
    """Send setpoints over the links, and return their warnings."""
    links.publish(setpoints, is_in_outbox=True)
    links.wait()
    return links.troubles


def poll(rig):
    rig.links.poll_all()
    rig.recorder.deliver()


@pytest.fixture
def linked(make_rig, clock):
    """The small site, with its links open."""
    with ExitStack() as opened:

        def make(*assignments):
            rig = make_rig(*assignments)
            rig.recorder = Recorder(lambda: rig.settings, Ports())
            opened.callback(rig.recorder.disconnect)
            rig.links = opened.enter_context(closing(Links(rig.settings, rig.recorder.record, Ports())))
            rig.publish, rig.poll = partial(publish, rig.links), partial(poll, rig)
            rig.plc = rig.links.buses["plc"]
            return rig

        yield make
