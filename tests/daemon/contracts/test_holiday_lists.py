"""A utility's holidays as a list of dates: the American template's list, and the warning when one ends."""

from datetime import date, timedelta

import pytest
from dateutil.relativedelta import MO, TH, relativedelta

from daemon.settings.site_file import example, load_settings
from tests.daemon.rig import SMALL


def utility_holidays(year):
    """The eight days of https://www.pge.com/tariffs/en/rate-information/tou-holidays.html."""
    days = [
        date(year, 1, 1),
        date(year, 2, 1) + relativedelta(weekday=MO(3)),
        date(year, 5, 31) + relativedelta(weekday=MO(-1)),
        date(year, 7, 4),
        date(year, 9, 1) + relativedelta(weekday=MO(1)),
        date(year, 11, 11),
        date(year, 11, 1) + relativedelta(weekday=TH(4)),
        date(year, 12, 25),
    ]
    return [day + timedelta(days=1) if day.isoweekday() == 7 else day for day in days]


def test_the_american_templates_holidays_follow_the_utilitys_rule():
    listed = load_settings(example("american-tou.toml")).holidays
    assert list(listed) == [day for year in range(2024, 2031) for day in utility_holidays(year)]


@pytest.mark.parametrize(
    ("holidays", "at", "warns"),
    [
        ("[2023-12-25, 2022-12-26]", "2024-01-01T00:30", True),  # still 2023 in UTC
        ("[2023-12-25, 2022-12-26]", "2023-12-31T23:30", False),
        ("[]", "2024-03-12T00:00", False),
        ("DE", "2024-03-12T00:00", False),
    ],
)
def test_check_warns_once_the_last_listed_holiday_is_in_an_earlier_year(cli, holidays, at, warns):
    keys = ["--set", f"holidays={holidays}", "--set", "timezone=Europe/Berlin"]
    code, output, _ = cli("check", SMALL, "--at", at, *keys)
    assert (code, "holidays_ended" in output) == (0, warns)
    assert ("the last date in holidays is 2023-12-25, so no day of 2024" in output) == warns
