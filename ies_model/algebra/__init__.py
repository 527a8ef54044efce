"""The MILP as a linopy model that is built once and kept, and the pieces that its constraints are written in.

problem.py              `Problem`, to which the components add variables, constraints and costs
terms.py                Variables, terms and rows as plain arrays
big_m.py                Big-M bounds in place of huge ratings
outer_approximation.py  Convex quadratic terms as tangents
"""
