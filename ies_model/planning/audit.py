"""Rechecks a plan with plain array arithmetic, without linopy or the solver."""

from collections.abc import Iterator, Mapping

import numpy as np

from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array, Fields, after
from ies_model.core.window import Window
from ies_model.devices.component import OFFERS
from ies_model.site import Site


def audit(
    site: Site, fields: Mapping[str, Fields], window: Window, reserve_slack: Array | None = None
) -> list[str]:
    """The rules that a plan breaks. Empty for a good one.

    Reserves are soft. They must be kept in each step where the solver says so, by a `reserve_slack` of zero.
    """
    for name, component_fields in fields.items():
        for field, values in component_fields.items():
            if not np.isfinite(values).all():
                return [f"{name}: {field} is not a number {window.when(~np.isfinite(values))}"]
    return [
        f"{rule} is off by {excess.max():.4g} {window.when(excess > NEGLIGIBLE)}"
        for rule, excess in (*_checks(site, fields, window), *_reserves(site, fields, window, reserve_slack))
        if excess.max() > NEGLIGIBLE
    ]


def _reserves(
    site: Site, fields: Mapping[str, Fields], window: Window, slack: Array | None
) -> Iterator[tuple[str, Array]]:
    if not site.reserves:
        return
    slack = np.zeros(window.steps) if slack is None else slack
    is_given_up = slack + after(0, slack) > 1e-6  # a step begins where the one before has ended
    for name, missing_kw in site.held_reserves.allocation(fields, window).missing_kw.items():
        yield f"reserves.{name}", np.where(is_given_up, 0.0, missing_kw)


def _checks(site: Site, fields: Mapping[str, Fields], window: Window) -> Iterator[tuple[str, Array]]:
    """Each rule of the site, and by how much each step breaks it."""
    for name, component in site.components.items():
        for field, pinned in component.pinned(window.of(name)).items():
            yield f"{name}: stuck {field}", np.nan_to_num(np.abs(fields[name][field] - pinned))
        for field, cap in component.caps(window.of(name)).items():
            yield f"{name}: capped {field}", np.nan_to_num(fields[name][field] - cap)
        for rule, excess in component.violations(fields[name], window.of(name)):
            yield f"{name}: {rule}", excess
    for key, cross_device_rule in site.rules.items():
        yield key, cross_device_rule.breach(fields, site.components, window)
    for account, posted in flows(site, fields, window).items():
        net_kw = sum(posted.values(), np.zeros(window.steps))
        if account in OFFERS:
            yield f"use of {account}", -net_kw
        elif not account.startswith(("cost.", "tally.")):
            yield f"balance of {account}", np.abs(net_kw)
