"""The providers, by the name that a site file gives. A new one is a file here and a table of settings."""

from daemon.feeds.providers import energy_charts, entsoe, gb_carbon, generic, octopus, open_meteo

PROVIDERS = {
    "energy_charts": energy_charts.PROVIDER,
    "entsoe": entsoe.PROVIDER,
    "gb_carbon": gb_carbon.PROVIDER,
    "generic": generic.PROVIDER,
    "octopus": octopus.PROVIDER,
    "open_meteo": open_meteo.PROVIDER,
}
