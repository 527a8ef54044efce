"""The whole ledger as the database holds it. The commands and other hosts see only this copy.

points   The measurements, and the points that a booking writes to them
reader   `Archive`, which reads the records back
savings  The baseline's points, from which the saving to date is summed
"""
