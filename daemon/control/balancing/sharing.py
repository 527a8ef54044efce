"""The control law for several storage devices on one meter: one total power, shared out."""

from collections.abc import Mapping

from ies_model.devices.balancing import ExchangeLimits, Stock, balancing_kw


def shared_powers_kw(
    planned_kw: Mapping[str, float], balancers: Mapping[str, tuple[ExchangeLimits, Stock]], net_load_kw: float
) -> dict[str, float]:
    """Each device's discharge, or below zero its charge, for this net import without any of them.

    The balancers answer in turn, each what the ones before it have left. It always starts from the plan, so
    the shares cannot drift apart.
    """
    powers_kw = dict(planned_kw)
    for name, (limits, stock) in balancers.items():
        others_kw = sum(powers_kw.values()) - powers_kw[name]
        powers_kw[name] = balancing_kw(planned_kw[name], limits, net_load_kw - others_kw, stock)
    if powers_kw == planned_kw:
        return powers_kw
    # None charges from another: only the total is kept of that.
    charge_kw = -sum(min(powers_kw[name], 0) for name in balancers)
    discharge_kw = sum(max(powers_kw[name], 0) for name in balancers)
    if circulating_kw := min(charge_kw, discharge_kw):
        for name in balancers:
            powers_kw[name] *= 1 - circulating_kw / (discharge_kw if powers_kw[name] > 0 else charge_kw)
    return powers_kw
