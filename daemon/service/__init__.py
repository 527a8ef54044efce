"""The long-running process of `iesd run`: it runs each site's controller on the clock.

scheduler.py   The main loop: timed jobs, signals and systemd's watchdog. Start here
fleet.py       The sites of one service, and the reload of their files
runner.py      One site: its connections, cycles and health
site_feeds.py  One site's feeds
daily_saving.py  Starts the daily process that works out the saving to date
throttle.py    Limits how many cycles compute at once
web.py         The web server; with handlers.py, which has the sessions
routes.py      The routes that change nothing
pages.py       The live pages; with gathering.py, which reads the data behind them
actions.py     What a signed-in operator's forms do; with accounts.py for passwords
metrics.py     The Prometheus metrics
"""
