"""The order in which soft limits give way. Money comes after all of them.

No amount of a lower rank, and no amount of money, outweighs any amount of a higher one.
`solver/lexicographic.py` sees to that. To add a rank, put it into `RANKS`, and name it in a call of
`Problem.soft_limit`.
"""

from typing import NamedTuple

from ies_model.core.window import Window


class Rank(NamedTuple):
    """Soft limits that count alike. Their penalty is a first guess at the order, and does not decide it."""

    name: str
    penalty_share: float  # of the site's `penalty_per_kwh`

    def penalty(self, window: Window) -> float:
        """The price of each unit by which one of its limits is missed."""
        return self.penalty_share * window.penalty_per_kwh


CROSS_DEVICE_LIMITS = Rank("cross_device_limits", 10)  # kWh. As with a supply's limit, load is shed first
UNMET_LOAD = Rank("unmet_load", 1)  # kWh
# Of plans that leave the same energy unmet, the one that serves the earlier load wins: an outage may end.
EARLY_UNMET_LOAD = Rank("early_unmet_load", 0)  # kWh × the share of the horizon that is left
SURPLUS = Rank("surplus", 1)  # kWh
RESERVES = Rank("reserves", 0.5)  # kW × hours that are not kept. Its penalty is in no account
END_TARGETS = Rank("end_targets", 0.1)  # kWh below `soc_final`, or of shifted load that is open when due
SOC_LIMITS = Rank("soc_limits", 0.01)  # kWh × hours
CHARGING_CEILING = Rank("charging_ceiling", 0.01)  # kW. Its penalty is in no account

# The first gives way last.
RANKS = (
    CROSS_DEVICE_LIMITS,
    UNMET_LOAD,
    EARLY_UNMET_LOAD,
    SURPLUS,
    RESERVES,
    END_TARGETS,
    SOC_LIMITS,
    CHARGING_CEILING,
)
