"""Finds a problem's optimum with HiGHS."""
