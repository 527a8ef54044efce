"""Real-time control of storage within a step, without solving.

Each carrier that has one supply gets one loop. It estimates the *net load*, which is the supply's net import
if all storage were idle, from the meter and the powers that were delivered. With `regulation = "iesd"` it
balances the exchange. For all storage with a plain power, it tells the safety gate how much room there is.

    loop.py          One carrier's feedback loop. Start here
    member.py        One storage device in the loop: its plan, what it was sent, and what reached it
    sharing.py       The control law for several devices: one total, shared out
    meter.py         The meter's readings
    meter_check.py   The test that the meter responds to the loop's own moves
    billed_mean.py   Steers the mean import over a demand charge's interval

`ies_model.devices.balancing` has the control law for one device.
"""
