"""Links to the plant: setpoints go out, and readings and delivery receipts come in.

site           All of a site's links, each working on its own. Start here
base           The interfaces, and what a setpoint and a receipt are
bus            A link over a field bus; with heartbeat, point_writer and scaling
modbus, opcua, bacnet   Its drivers
message_links  The links over a broker (mqtt) and over the database
process_image  The newest readings, from the polls and the database alike
recorder       Takes the polls to the database
ports          Opens all of those. The simulator replaces it

To add a protocol, write a `Bus`, which reads and writes one point, and its table in `daemon.settings`. Name
them in `AnyLink`, `open_bus` and `LIBRARIES`. Repeats, expiry, receipts, scaling and polling come from
`BusLink`. Add a server to tests/daemon/links/plants.py, and the contract tests run against it.
"""
