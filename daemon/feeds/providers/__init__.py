"""The providers, by their name in a site file.

A new one needs a file here and a class in `daemon/settings/feeds.py`; `energy_charts.py` is the shortest
example. Add it to `CASES` in tests/daemon/feeds/test_providers.py, which tries each kind of bad reply on it.
"""

from daemon.feeds.providers import energy_charts, entsoe, gb_carbon, generic, octopus, open_meteo

PROVIDERS = {
    "energy_charts": energy_charts.PROVIDER,
    "entsoe": entsoe.PROVIDER,
    "gb_carbon": gb_carbon.PROVIDER,
    "generic": generic.PROVIDER,
    "octopus": octopus.PROVIDER,
    "open_meteo": open_meteo.PROVIDER,
}
