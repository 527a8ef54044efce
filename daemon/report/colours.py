"""One colour for each thing, the same in every chart and every report of a site."""

from collections.abc import Iterable
from colorsys import hls_to_rgb

from ies_model.devices.component import load_name
from ies_model.site import Site

INK, GREY, ACCENT, ALARM = "#1f2a37", "#aab3bf", "#0f766e", "#d11a2a"
# No red and no grey: those mean a shortfall and a load.
PALETTE = (
    "#3566b0",
    "#a9714b",
    "#5bbcd6",
    "#f2c230",
    "#ee7f2d",
    "#b0457e",
    "#3f9e5f",
    "#a5c94f",
    "#7c5cc4",
    "#f29bb2",
    "#14807a",
    "#c3aee8",
    "#7d7a1f",
    "#1d3557",
)
GOLDEN_TURN = 0.381966  # of the colour wheel: keeps any number of further hues apart


def colours_for(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name, by its position, so that adding a name at the end changes no other colour."""
    return {name: _colour(index) for index, name in enumerate(dict.fromkeys(names))}


def device_colours(site: Site) -> dict[str, str]:
    """A colour for each device of a site. Loads are grey."""
    return colours_for(site.devices) | {load_name(carrier): GREY for carrier in site.carriers}


def _colour(index: int) -> str:
    if index < len(PALETTE):
        return PALETTE[index]
    return "#" + "".join(f"{round(255 * part):02x}" for part in hls_to_rgb(index * GOLDEN_TURN % 1, 0.5, 0.5))
