"""What one cycle leaves in the journal for the next, and for a replay."""

from typing import Any

from daemon.control.clock import is_on_clock
from daemon.control.outcome import Outcome
from daemon.control.schedule import Schedule
from daemon.database.journal import Journal
from daemon.inputs.commands import Command, Commands, given
from daemon.inputs.estimator import Belief, Memory
from daemon.inputs.state_of_charge import SocEstimate
from daemon.inputs.unit_status import UnitStatus
from daemon.runtime import SYSTEM, Runtime
from daemon.settings import Settings
from daemon.solving.job import Job
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.operation import step_of


def recall_memory(journal: Journal) -> Memory:
    """The state estimator's memory as the last cycle left it, or an empty one."""
    if content := journal.recall("plant"):
        return Memory.model_validate(content)
    if content := journal.recall("last_decision"):
        return _memory_from_format_1(content)
    return Memory()


def as_of(settings: Settings, memory: Memory, now: int, runtime: Runtime = SYSTEM) -> Memory:
    """The memory with nothing in it from after `now`."""
    if memory.at <= now:
        return memory
    if not is_on_clock(settings, now, runtime) and settings.step_start(memory.at) != settings.step_start(now):
        return Memory()  # a cycle for a past step knows nothing of what came later
    # The clock was set back. The commands that were issued still hold, and count as issued just now.
    conditions = {
        name: Belief(in_service=belief.in_service, manual=belief.manual)
        for name, belief in memory.beliefs.items()
    }
    return Memory(at=now, commands=memory.commands.shifted(now - memory.at), beliefs=conditions)


def _memory_from_format_1(content: dict[str, Any]) -> Memory:
    """Convert a journal of format 1, which kept the last decision and the state that it started from."""
    last, read_at = Schedule.model_validate(content), content["read_at"]
    step = given(step_of(last.fields, 0))
    beliefs = {}
    for name, state in last.state.devices.items():
        belief = beliefs[name] = Belief(in_service=state.in_service)
        if state.soc is not None and f"{name}.soc" in read_at:
            belief.level = SocEstimate.from_reading(last.start, state.soc, is_confirmed=False)
            belief.level.read_at = read_at[f"{name}.soc"]
        if f"{name}.on" in read_at:
            since = None if state.hours_in_state is None else int(last.start - HOUR_S * state.hours_in_state)
            belief.status = UnitStatus(on=state.on, since=since, seen_at=last.start - 1)
    switched = [
        name
        for name, belief in beliefs.items()
        if belief.status and step[name].get("on") == (not belief.status.on)
    ]
    command = Command(start=last.start, end=last.start + last.step_s, step=step, switched=switched)
    return Memory(at=last.made_at, commands=Commands(issued=[command]), beliefs=beliefs)


def memory_after(settings: Settings, outcome: Outcome, before: Memory) -> Memory:
    """The memory with this cycle's estimate and, unless the site is advisory, its commands."""
    commands, window = before.commands, outcome.window
    if not settings.advisory:
        step = given(outcome.decision.step)
        switched = [
            name
            for name, setpoint in step.items()
            if setpoint.get("on") == (not window.of(name).device_state.on)
            and setpoint["on"] != commands.in_force(name, outcome.now).get("on")  # else it is a repeat
        ]
        start, end = outcome.start + window.elapsed_s, outcome.start + window.step_s
        supplies = settings.connections.items()
        outages = [name for name, supply in supplies if not supply.device.usable(window.of(name))[0]]
        command = Command(start=start, end=end, step=step, switched=switched, outages=outages)
        commands = commands.adding(command)
    beliefs = outcome.plant.beliefs or before.beliefs
    return Memory(
        at=outcome.now, commands=commands, beliefs=beliefs, corrected=list(outcome.plant.extra_load_kw)
    )


def recall_plan(journal: Journal, now: int) -> Schedule | None:
    """The last good plan, unless it was made after `now`."""
    content = journal.recall("last_plan")
    if not content:
        return None
    last = Schedule.model_validate(content)
    return last if last.made_at <= now else None


def keep_memory(journal: Journal, memory: Memory) -> None:
    journal.remember("plant", memory.model_dump())


def keep(settings: Settings, journal: Journal, outcome: Outcome, memory: Memory) -> None:
    """Save the memory, any new plan and the record for `iesd replay`. Drop old replay records."""
    decision = outcome.decision
    keep_memory(journal, memory)
    if decision.plan:
        journal.remember("last_plan", Schedule.of(decision.plan, outcome.window, outcome.now).model_dump())
    if settings.replay_days:
        record = {
            "job": Job.of(settings, settings.site_json, outcome.window)._asdict(),
            "ran_at": outcome.now,
            "setpoints": given(decision.step),
            "source": decision.source,
            "reason": decision.reason,
            "warnings": outcome.warnings,
            "trigger": outcome.trigger,
            "doubted": outcome.plant.suspect,
            "not_following": outcome.plant.not_following,
        }
        journal.append("replay", outcome.now, record)
    journal.forget("replay", outcome.now - settings.replay_days * DAY_S)
