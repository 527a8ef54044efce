"""Reserves: headroom that devices keep, for the security of supply or for sale. See docs/reserves.md.

reserve.py       The `[reserves.<name>]` table, and each claim that it makes on a device
formulation.py   Its constraints in the MILP
allocation.py    Which device holds what at given flows, and what is missing
position.py      All of a site's reserves as a settled position: their income and their alarm
"""
