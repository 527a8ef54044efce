"""A lint rule: code outside ies_model/devices asks a device for a capability, never for its class or type.

Run it with: python -m tests.device_classes
"""

import ast
import sys

from ies_model import devices
from ies_model.devices.device import Device
from tests.support import ROOT


def _subclasses(parent):
    for child in parent.__subclasses__():
        if child.__module__.startswith(devices.__name__):
            yield child
            yield from _subclasses(child)


CLASS_NAMES = {child.__name__ for child in _subclasses(Device)} | {"BuiltInDevice"}
TYPE_NAMES = set(devices._BUILT_IN_NAMES)


def _names_a_class(node):
    """Whether the syntax node imports a device class, or reaches one as an attribute."""
    if isinstance(node, ast.ImportFrom):
        is_of_devices = "devices" in (node.module or "").split(".")
        return is_of_devices and any(alias.name in {*CLASS_NAMES, "*"} for alias in node.names)
    return isinstance(node, ast.Attribute) and node.attr in CLASS_NAMES


def _compares_a_type(node):
    """Whether the node tests a type's name, as in `device.type == "storage"` or `type(device).__name__`."""
    if not isinstance(node, ast.Compare | ast.Match):
        return False
    parts = list(ast.walk(node))
    attributes = {part.attr for part in parts if isinstance(part, ast.Attribute)}
    texts = {part.value for part in parts if isinstance(part, ast.Constant)}
    return bool(attributes & {"type", "__name__"} and texts & (TYPE_NAMES | CLASS_NAMES))


def offending_lines(source):
    """The numbers of the lines that break the rule."""
    return [
        node.lineno for node in ast.walk(ast.parse(source)) if _names_a_class(node) or _compares_a_type(node)
    ]


def main():
    files = [file for package in ("daemon", "ies_model", "deploy") for file in (ROOT / package).rglob("*.py")]
    found = [
        f"{file.relative_to(ROOT)}:{line}: ask the device for a capability, not for its class or type"
        for file in files
        if not file.is_relative_to(ROOT / "ies_model/devices")
        for line in offending_lines(file.read_text())
    ]
    print(*found or ["No code outside ies_model/devices names a class of device."], sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
