"""Alarm management in the manner of ISA-18.2: from events to alarms, and from alarms to a person.

manager.py     The site controller's job, which joins the rest. Start here
alarm.py       An alarm, and the list of them that a site keeps
detection.py   When an event becomes an alarm and when that clears: delays, and one alarm for one cause
wording.py     An alarm in an operator's words
notifier.py    Who is told what, with retries, repeats and a rate limit
storage.py     The list in the state folder and in the database; acknowledgements
"""
