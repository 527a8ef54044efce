"""The one simulated plant, and the ways in which it is played.

true_plant     what really happens: physics, local control, and the condition of each device
sensors        what the meters show of that
plc            the setpoints that a PLC takes from its registers, with its watchdog
station        those three in continuous time, for `iesd stress` and `iesd simulate`
modbus_server  real registers for that PLC
whole_steps    the plant played a step at a time, for the demo and the ideal backtest
imperfect      the plant played in ticks with random faults, for the backtest's other plants
"""
