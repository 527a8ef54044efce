"""The safety rules S1 to S9 of docs/safety.md, judged on the true plant.

The checker shares no logic with the controller. It knows the true flows, the injected faults, a twin of the
plant under local control, and what the service shows to an operator.

facts       what the rules ask about a run: true values, and what iesd could see and reach
rule        what all rules have in common
physical    S1 load comes first, and S2 limits hold
reserves    the part of S2 that is about reserves
commands    S3 doubt is not a command, S4 control is calm, S5 one writer, and S6 the operator wins
alarms      S7 faults are announced, and S8 it recovers
books       S9 the books are right
"""
