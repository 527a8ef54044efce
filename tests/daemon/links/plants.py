"""A real server of each protocol, with the same points. The tests reach them through none of iesd's code."""

import asyncio
import struct

from asyncua import ua
from asyncua.sync import Server, ThreadLoop
from bacpypes3.basetypes import PriorityValue
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.analog import AnalogValueObject, AnalogValueObjectCmd
from bacpypes3.local.binary import BinaryValueObjectCmd
from bacpypes3.local.cmd import Commandable
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.object import Object
from bacpypes3.object import PositiveIntegerValueObject
from bacpypes3.pdu import IPv4Address
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support import free_port

# By name: the register, its packing, and the type of the OPC UA node.
POINTS = {
    "heartbeat": (0, "H", "UInt16"),
    "heat": (1, "H", "UInt16"),
    "on": (2, "H", "UInt16"),
    "charge": (4, "f", "Float"),
    "discharge": (6, "f", "Float"),
    "peak_limit": (8, "f", "Float"),
    "soc": (10, "h", "Int16"),
    "import": (12, "f", "Float"),
    "running": (14, "H", "UInt16"),
}
TYPES = {"H": "uint16", "h": "int16", "f": "float32"}
USES = {
    "heartbeat": ("heartbeat", ""),
    "write.boiler.heat_kw": ("heat", ", scale = 10"),
    "write.chp.on": ("on", ", absent = 2"),
    "write.battery.charge_kw": ("charge", ""),
    "read.battery.soc": ("soc", ", scale = 1000, absent = -32768"),
    "read.grid.import_kw": ("import", ""),
    "read.chp.on": ("running", ""),
}


class Plant:
    """A stand-in PLC. `plant[name]` reads or sets one of `POINTS`."""

    has_priorities = False

    def __init__(self):
        self.port = free_port()
        self.loop = ThreadLoop()
        self.loop.daemon = True
        self.loop.start()

    def link(self, **uses):
        """The `--set` assignment of a link to this PLC, with the points of `USES` and these further ones."""
        points = [f"{key} = {{ {self.point(name)}{more} }}" for key, (name, more) in (USES | uses).items()]
        return f"links.plc={{ {self.keys}, timeout_s = 2, {', '.join(points)} }}"

    def outputs(self):
        return [self[name] for name in ("heartbeat", "heat", "on", "charge")]

    def clear(self):
        for name in POINTS:
            self[name] = 0


class ModbusPlant(Plant):
    """The PLC as a Modbus TCP server, with the units 1 and 7."""

    def start(self):
        async def serve():
            tables = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
            tables += [[SimData(0, 50, 0, DataType.REGISTERS)] for _ in range(2)]
            units = [SimDevice(unit, tuple(tables)) for unit in (1, 7)]
            self.server = ModbusTcpServer(units, address=("127.0.0.1", self.port))
            await self.server.serve_forever(background=True)

        self.loop.post(serve())

    def stop(self):
        self.loop.post(self.server.shutdown())
        self.loop.post(asyncio.sleep(0.01))

    @property
    def keys(self):
        return f'protocol = "modbus", host = "127.0.0.1", port = {self.port}'

    def point(self, name):
        address, packing, _ = POINTS.get(name, (999, "H", ""))
        return f'address = {address}, type = "{TYPES[packing]}"'

    def words(self, address, count=1, unit=1, function=3):
        return self.loop.post(self.server.async_getValues(unit, function, address, count))

    def set_words(self, address, words, unit=1, function=3):
        self.loop.post(self.server.async_setValues(unit, function, address, words))

    def __getitem__(self, name):
        address, packing, _ = POINTS[name]
        words = self.words(address, struct.calcsize(packing) // 2)
        return struct.unpack(f">{packing}", struct.pack(f">{len(words)}H", *words))[0]

    def __setitem__(self, name, value):
        address, packing, _ = POINTS[name]
        packed = struct.pack(f">{packing}", value)
        self.set_words(address, list(struct.unpack(f">{len(packed) // 2}H", packed)))


class OpcUaPlant(Plant):
    """The PLC as an OPC UA server."""

    def __init__(self):
        super().__init__()
        self.server = Server(tloop=self.loop)
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.server.set_endpoint(self.url)
        self.keys = f'protocol = "opcua", url = "{self.url}"'
        self.nodes = {
            name: self.server.nodes.objects.add_variable(
                f"ns=1;s={name}", f"1:{name}", 0, ua.VariantType[kind]
            )
            for name, (_, _, kind) in POINTS.items()
        }
        for node in self.nodes.values():
            node.set_writable()

    def start(self):
        self.server.start()

    def stop(self):
        self.server.stop()

    def point(self, name):
        return f'node = "ns=1;s={name}"'

    def __getitem__(self, name):
        return self.nodes[name].read_value()

    def __setitem__(self, name, value):
        self.nodes[name].write_value(value, ua.VariantType[POINTS[name][2]])


class CommandableCount(Commandable, Object, PositiveIntegerValueObject):
    """A whole number with priorities, which bacpypes3 has no class for."""


class BacnetPlant(Plant):
    """The PLC as a BACnet/IP device. Its setpoints have priority arrays, and are 0 when those are empty."""

    has_priorities = True

    def __init__(self):
        super().__init__()
        self.keys = f'protocol = "bacnet", host = "127.0.0.1", port = {self.port}'
        self.objects = self.loop.post(self._make_objects())

    async def _make_objects(self):
        classes = dict.fromkeys(("charge", "discharge", "peak_limit"), AnalogValueObjectCmd)
        classes |= {"heartbeat": AnalogValueObjectCmd, "heat": CommandableCount, "on": BinaryValueObjectCmd}
        objects = {}
        for name, (number, _, _) in POINTS.items():
            make = classes.get(name, AnalogValueObject)
            objects[name] = make(
                objectIdentifier=(make.objectType, number),
                objectName=name,
                presentValue=0,
                statusFlags=[0] * 4,
            )
        return objects

    def start(self):
        async def serve():
            device = DeviceObject(objectIdentifier=("device", 9), objectName="plant")
            self.server = NormalApplication(device, IPv4Address(f"127.0.0.1/32:{self.port}"))
            for bacnet_object in self.objects.values():
                self.server.add_object(bacnet_object)
            await self.server.normal.server._local_transport_ready.wait()

        self.loop.post(serve())

    def stop(self):
        async def close():
            self.server.close()
            await asyncio.sleep(0.01)

        self.loop.post(close())

    def point(self, name):
        identifier = self.objects[name].objectIdentifier if name in self.objects else "analog-value,999"
        return f'object = "{identifier}"'

    def slots(self):
        """The filled priority slots, by name and priority."""
        return {
            (name, index + 1): float(getattr(slot, slot._choice))
            for name, bacnet_object in self.objects.items()
            for index, slot in enumerate(bacnet_object.priorityArray or ())
            if slot.null is None
        }

    def __getitem__(self, name):
        return float(self.objects[name].presentValue)

    def __setitem__(self, name, value):
        """Empty the priority array, and make this the value."""

        async def reset():
            bacnet_object = self.objects[name]
            if not isinstance(bacnet_object, Commandable):
                bacnet_object.presentValue = value
                return
            bacnet_object.relinquishDefault = value
            for index in range(16):
                bacnet_object.priorityArray[index] = PriorityValue(null=())

        self.loop.post(reset())
