"""Where solves run: in this process, in local worker processes or on a Dask cluster.

job.py      A solve as plain data, and `solve_here`, which runs it
workers.py  What all pools of workers share: the deadline, and one retry
local.py    Worker processes on this machine
cluster.py  Workers of a Dask cluster
choice.py   Opens the pool that the settings ask for
"""
