"""The basic types that all of iesd is written in.

    base.py      Array types, validated numbers and names, and `Strict`, the base of all settings
    calendar.py  Steps, local hours, settlement periods and public holidays
    window.py    `Window`: the steps, series and state of one plan
    plan_settings.py  The horizon, and the solver's effort

A *signal* is a setting that may change over time, such as a price or a rating:
    signals.py   Its forms: a number, a forecast series, bands, a sum, or values by date
    bands.py     Time-of-use bands
    varying.py   The base class of those forms, and the check of a signal's range
"""
