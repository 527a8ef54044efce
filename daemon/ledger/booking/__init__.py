"""Prices evidence and chains the entries. There is no I/O here, so verification can repeat all of it.

step_values   Picks the best value of each quantity: metered, else issued
breakdown     Splits emissions and cost by scope, supply and CHP product
pricing       Makes one entry from a step's evidence and opening positions
terms         The versions of the site file under which steps are priced
migration     Gives terms to entries of format 1
chain         Books steps in order, and makes a revision for each correction
"""
