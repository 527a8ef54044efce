"""What is settled over a period, and so has a price that depends on where that period closes.

position.py        `Position`: the interface that the plan, the ledger and the backtest use. Start here
carbon.py          Emissions, allowances and their price
ladder.py          A carbon price in tiers
certificates.py    Green certificates
bonuses.py         Payments for output, up to a budget of full-load hours
demand_charges.py  A price on the peak import
energy_blocks.py   A price that changes with the month's import
periods.py         The MILP's variable for where each period closes
"""
