"""Cuts a backtest's span into pieces that can run side by side, and joins their results.

A cut lies where all settlement periods close, so that no peak or position crosses it. Each later piece starts
a day early, and that warm-up is dropped. By the cut, its storage and units stand about where the piece before
leaves them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from daemon.settings import ServiceSettings, Settings
from daemon.simulation.closed_loop import ClosedLoop
from daemon.simulation.recording import Recording
from daemon.solving.local import usable_cores
from ies_model.core.calendar import DAY_S, BillingPeriod, period

WARM_UP_S = DAY_S
PIECES_PER_JOB = 4  # of whole months: some seasons take longer, and more pieces keep all workers busy


def cut(settings: Settings, recording: Recording, jobs: int) -> tuple[list[range], str]:
    """The pieces of the span for so many workers. If it cannot be cut, the whole span and the reason."""
    span = recording.span
    if obstacle := _obstacle(settings):
        return [span], obstacle
    periods = _periods(settings)
    closes = np.array(
        [
            index
            for index, time in zip(
                span[1:], recording.times[span.start + 1 : span.stop].tolist(), strict=True
            )
            if all(period(time, each, settings.zone)[0] == time for each in periods)
        ]
    )
    if not len(closes):
        if "year" in periods:
            return [
                span
            ], "a peak, budget or position is settled by the year, so each month depends on those before"
        return [span], "there is no time within it at which all of its settlement periods close"
    count = jobs if periods == {"day"} else PIECES_PER_JOB * jobs
    even_cuts = np.linspace(span.start, span.stop, count + 1)[1:-1]
    cuts = sorted({int(closes[np.abs(closes - index).argmin()]) for index in even_cuts})
    return [range(first, past) for first, past in pairwise([span.start, *cuts, span.stop])], ""


def _periods(settings: Settings) -> set[BillingPeriod]:
    """The periods whose totals bear on a plan. Those of a flat carbon price do not."""
    flat = settings.carbon.model_copy(update={"settlement": "day"})
    return (settings if settings.carbon.ladder else settings.changed(carbon=flat)).settlements


def _obstacle(settings: Settings) -> str:
    """What ties each month of the site to those before it, if anything."""
    for name, supply in settings.connections.items():
        for peak in supply.peaks:
            if peak.charge.ratchet:
                return f"the ratchet of devices.{name}.{peak.site_key} ties each month to those before"
    return ""


def with_no_idle_core(service: ServiceSettings, pieces: int) -> ServiceSettings:
    """The pool for so many pieces. One that fills this machine gets a worker more for each piece left over.

    Three pieces on two workers would leave one core idle for half of the time. Three workers share both.
    A smaller pool stays as it is, since more workers would take more cores than were asked for.
    """
    workers = service.workers or usable_cores()
    if service.dask_address or not usable_cores() <= workers < pieces:
        return service
    return service.model_copy(update={"workers": workers + pieces % workers})


def with_warm_up(recording: Recording, piece: range, step_s: int) -> tuple[Recording, int]:
    """The recording of one piece, and how many steps of warm-up its span begins with."""
    first = max(piece.start - WARM_UP_S // step_s, recording.span.start)
    substeps = slice(*(recording.substeps * (index - recording.span.start) for index in (first, piece.stop)))
    fine = {name: values[substeps] for name, values in recording.fine.items()}
    return replace(recording, span=range(first, piece.stop), fine=fine), piece.start - first


def joined(loops: list[ClosedLoop]) -> ClosedLoop:
    """The runs of consecutive pieces as one."""
    whole = ClosedLoop()
    for loop in loops:
        whole.setpoints += loop.setpoints
        whole.steps += loop.steps
        for name, values in loop.expected.items():
            whole.expected.setdefault(name, []).extend(values)
        whole.sources += loop.sources
        whole.warnings += loop.warnings
        whole.replans += loop.replans
    return whole
