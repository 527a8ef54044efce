"""What a site file can say, and how it is loaded."""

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
