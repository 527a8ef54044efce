"""Direct links to the plant, which carry setpoints and readings without going through the database.

site.py      All the links of one site. Start here
base.py      The interfaces `PlantLink` and `Bus`, and their errors
bus.py       What all field buses share: repeated setpoints, the heartbeat, scaling and polling
modbus.py    The Modbus TCP driver
opcua.py     The OPC UA driver
mqtt.py      Setpoints as retained MQTT messages
recorder.py  Buffers polled readings, for the database and for real-time balancing
"""
