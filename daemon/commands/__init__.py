"""The commands of `iesd`. Each is the module of its name, with `main(arguments)` returning the exit code.

`daemon/cli.py` declares their flags. The other files support them:

    common.py                 Settings, times, tables and progress
    series_file.py            A user's CSV file or workbook, in the site's steps
    plan_table.py             A plan as text, for `plan` and `replay`
    ledger_common.py          What `ledger`, `rebook` and `close` share
    backtest_database.py      `backtest` on the history in the database
    backtest_variants.py      `backtest --vary`
    check_database.py         `check --database`
    check_links_and_feeds.py  The links and feeds in `check`
    systemd_unit.py           Gives a command the secrets and state of the site's systemd unit
"""
