"""The plots and tables of stored runs, as the page asks for them."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from time import monotonic, thread_time

from spinstop.processing.types import SettingError
from spinstop.service.dashboard.archive import Archive
from spinstop.service.exports import FORMATS, formats_for
from spinstop.service.models import Run, RunFilter
from spinstop.service.present.context import PlotContext, Resolution, ViewerChoices
from spinstop.service.present.layout import TREND_POINTS, Layout, lay_out
from spinstop.service.present.overlay import overlay
from spinstop.service.present.plots.panel import encode
from spinstop.service.present.records import goal_text, run_records

# A curve has about two points for each pixel of a wide screen.
_RESOLUTION = Resolution(curve=3000, contour=256)
_LONGEST_SERIES = 1000
# An answer is given again for so long, and so many answers are kept.
_FRESH_S, _MOST_KEPT = 0.5, 16
# After each answer, the next waits this many times the processor time that it took, up to a limit.
_REST, _LONGEST_REST_S = 3, 3.0


class SharedAnswers:
    """Viewers who ask for the same share one answer, and all together take a bounded share of the daemon."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._kept: OrderedDict[Hashable, tuple[float, bytes]] = OrderedDict()
        self._rested_at = 0.0

    async def get(self, key: Hashable, make: Callable[[], object]) -> bytes:
        """The JSON of what `make` gives in another thread, or of a recent answer with the same `key`."""
        asked_at = monotonic()
        async with self._turn:
            if key not in self._kept or self._kept[key][0] < asked_at - _FRESH_S:
                await asyncio.sleep(self._rested_at - monotonic())
                body, cost_s = await asyncio.to_thread(_timed, make)
                self._rested_at = monotonic() + min(_REST * cost_s, _LONGEST_REST_S)
                self._kept[key] = monotonic(), body
            self._kept.move_to_end(key)
            while len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
            return self._kept[key][1]


def run_layout(archive: Archive, run_id: str, choices: ViewerChoices) -> dict[str, object]:
    """All that the page shows of a run, but for its state. The `stamp` tells it whether to ask again."""
    run = archive.run(run_id)
    context = _context(archive, run, choices)
    series = archive.runs(_LONGEST_SERIES, 0, RunFilter(series=run.series)).runs if run.series else ()
    return {
        **vars(lay_out(context, series) if context else Layout()),
        "goal": goal_text(run.settings),
        "records": run_records(run),
        "stamp": [run.block, run.view_block, run.state == "ended"],
        "changes": len(run.changes),
        "formats": [(name, FORMATS[name].title, FORMATS[name].processed) for name in formats_for(run)],
        "blocks": archive.view_blocks(run_id),
        "shown": context and context.verdict.model_dump(include={"block", "transients", "sentence"}),
    }


def overlay_layout(archive: Archive, run_ids: Sequence[str], choices: ViewerChoices) -> Layout:
    """The main plots of these runs, drawn as one. Raises SettingError if they cannot be."""
    contexts = {run_id: _context(archive, archive.run(run_id), choices) for run_id in run_ids}
    if empty := [run_id for run_id, context in contexts.items() if not context]:
        raise SettingError("runs", f"run {empty[0]} has nothing to plot yet")
    return overlay([context for context in contexts.values() if context])


def _context(archive: Archive, run: Run, choices: ViewerChoices) -> PlotContext | None:
    kept, trend = archive.view_at(run.id, choices.block), archive.trend(run.id, TREND_POINTS)
    if not (run.acquisition and trend):
        return None
    verdict, view = kept or (trend[-1], {})
    return PlotContext(run, run.acquisition, verdict, view, trend, choices, _RESOLUTION)


def _timed(make: Callable[[], object]) -> tuple[bytes, float]:
    began = thread_time()
    return encode(make()), thread_time() - began
