"""`iesd stress`: deterministic simulation testing of the whole service.

The real `SiteController` runs on a virtual clock against the simulated plant, while faults drawn from a seed
come and go. The same seed gives the same run.

virtual_time    the clock, and the jobs that wait on it
scenario        a run's site, start and series
faults          the kinds of fault, and drawing them
wiring          the simulated database, links and PLCs between the service and the plant
host            a machine that runs the service
world           all of those together, and what each fault does to them
checker/        the safety rules, judged on the true plant
run             one run under the checker, with its timeline
campaign        many runs, and reducing a violation to its fewest faults
weaknesses      what a site's set-up leaves iesd unable to see or do
report          the HTML report
"""
