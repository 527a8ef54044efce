"""A Modbus TCP gateway with the habits of real devices, which pymodbus's server does not have."""

import socket
import socketserver
import struct
import threading
import time
from collections import defaultdict
from typing import NamedTuple


class Asked(NamedTuple):
    connection: int
    unit: int
    function: int
    address: int
    count: int  # for function 6, the word


class Gateway(socketserver.ThreadingTCPServer):
    """All units share `words`. Each other attribute switches a habit on."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.words, self.asked, self.sockets = defaultdict(int), [], []
        self.functions, self.illegal_addresses, self.latency_s = (3, 6, 16), (), 0
        self.silent_units, self.exception_for_silence = set(), None
        self.keeps = lambda word: word  # what it stores of a written word
        self.serves_one_connection = False
        self.open_sockets = set()
        self.keys = f'protocol = "modbus", host = "127.0.0.1", port = {self.server_address[1]}'
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def link(self, *points):
        return f"links.plc={{ {self.keys}, {', '.join(points)} }}"

    def hang_up(self):
        for connection in list(self.open_sockets):
            connection.shutdown(socket.SHUT_RDWR)

    def reply(self, asked, body):
        _, unit, function, address, count = asked
        if unit in self.silent_units:
            return self.exception_for_silence and bytes([function | 128, self.exception_for_silence])
        if function not in self.functions:
            return bytes([function | 128, 1])
        addresses = range(address, address + (1 if function == 6 else count))
        if any(each in self.illegal_addresses for each in addresses):
            return bytes([function | 128, 2])
        if function == 3:
            return struct.pack(
                f">BB{count}H", 3, 2 * count, *(self.words[each] & 0xFFFF for each in addresses)
            )
        words = [count] if function == 6 else struct.unpack(f">{count}H", body[6:])
        self.words.update(zip(addresses, map(self.keeps, words), strict=True))
        return body[:5]


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        gateway, connection = self.server, len(self.server.sockets)
        gateway.sockets.append(self.request)
        if gateway.serves_one_connection and gateway.open_sockets:
            return
        gateway.open_sockets.add(self.request)
        while len(head := self.rfile.read(7)) == 7:
            transaction, _, size, unit = struct.unpack(">HHHB", head)
            body = self.rfile.read(size - 1)
            gateway.asked.append(asked := Asked(connection, unit, *struct.unpack(">BHH", body[:5])))
            time.sleep(gateway.latency_s)
            if reply := gateway.reply(asked, body):
                self.wfile.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)

    def finish(self):
        self.server.open_sockets.discard(self.request)
        super().finish()
