"""What a site file can say, and how it is loaded.

    models.py     `Settings`: the whole file, and the checks across its tables. Start here
    site_file.py  Loads a file, with its layers of overrides
    messages.py   Validation errors as messages for the user
    reference.py  Generates the JSON Schema from the docstrings of the fields, and writes the next two pages
    keys_page.py  Generates docs/keys.md from the same docstrings
    warnings_page.py  Generates docs/warnings.md from the table of event codes
    source.py     Where an input is in an existing database
    address.py    The check of a URL
    local_time.py A time that a user gives in the site's zone

`feeds.py`, `inputs.py`, `links.py`, `notify.py`, `operators.py`, `series.py`, `service.py`, `store.py` and
`supervision.py` each hold the table of that name.
"""

from daemon.settings.inputs import InputSettings
from daemon.settings.links import MqttSettings
from daemon.settings.models import Settings
from daemon.settings.series import SeriesSettings
from daemon.settings.service import ServiceSettings
from daemon.settings.source import Source
from daemon.settings.store import StoreSettings

__all__ = [
    "InputSettings",
    "MqttSettings",
    "SeriesSettings",
    "ServiceSettings",
    "Settings",
    "Source",
    "StoreSettings",
]
