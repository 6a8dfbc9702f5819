"""`partial_fit`: each block of new rows is first predicted and judged, and then learned."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.functional import pad

from mvdp_torch.changepoint.watch import RECENT_ROWS, watch
from mvdp_torch.core.calendar import STRAY_ROWS, STRAY_SHARE, STRAY_SPANS
from mvdp_torch.core.inputs import Rows
from mvdp_torch.data.features.notes import counted, log_notes
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.roles import STRAY_NOTE
from mvdp_torch.models.table.updating.block import Block

# A block is this share of the rows since the last change, within these limits.
BLOCK_SHARE, MIN_BLOCK, MAX_BLOCK = 0.25, 16, 256
LATE_NOTE = "Learned from {rows} older than the latest that the model had seen; a row that it had seen counts twice."


@contextmanager
def _undone_on_error(*modules: nn.Module) -> Iterator[None]:
    states = [{name: value.clone() for name, value in module.state_dict().items()} for module in modules]
    try:
        yield
    except BaseException:
        for module, state in zip(modules, states, strict=True):
            module.load_state_dict(state)
        raise


@torch.no_grad()
def learn_stream(model: Parts, rows: Rows) -> None:
    """Learn from checked `rows`, whose real y ends with marks of censoring. An error or interrupt changes nothing."""
    stream, backbone, (y, marks) = model.stream, model.backbone, rows.y.tensor_split([model.out_features], 1)
    if backbone.is_real:
        y = model.warp.within_bounds(y.masked_fill(model.screen.fills(rows.y), torch.nan), model.target_names)
    rows = Rows(rows.x, torch.cat([y, marks], 1), rows.weighted((~y.isnan().all(1)).to(y)) * stream.weight_scale)
    changing = stream, model.effects, model.head, model.sample, backbone.linear, backbone.basis, backbone.roles
    with _undone_on_error(*changing):
        if not stream.regression:
            stream.regression.start(backbone)
        rows = _in_time_order(model, rows)
        backbone.roles.set_unit(rows.x[rows.weight_or_ones > 0])
        saved = io.BytesIO(stream.watcher.cpu().numpy().tobytes())
        state = torch.load(saved, weights_only=True) if len(stream.watcher) else {}
        while len(rows.x):
            size = min(max(int(BLOCK_SHARE * stream.regression.count.mean()), MIN_BLOCK), MAX_BLOCK)
            state, rows = _learn_block(model, rows.take(slice(size)), state), rows.take(slice(size, None))
        torch.save(state, buffer := io.BytesIO())
        stream.assign(watcher=torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8))


def _in_time_order(model: Parts, rows: Rows) -> Rows:
    """The `rows` by their times, if they have any, and with no weight where that is a stray."""
    roles, stream = model.backbone.roles, model.stream
    if (column := roles.columns.time) is None:
        return rows
    # A model of format 3 has no fence, and keeps taking rows in the order given.
    rows = rows.take(rows.x[:, column].argsort(stable=True)) if len(roles.fence) else rows
    times, (first, _, latest) = rows.x[:, column].double(), roles.span.tolist()
    # The latest stray counts too: a stream that goes on from there has only paused.
    batch = torch.cat([times, stream.stray.double()])
    reach = STRAY_SPANS * (latest - first) or math.inf
    strays = torch.zeros_like(times, dtype=torch.bool)
    for side, known in (1, latest), (-1, first):
        beyond = pad((side * (batch - known)).sort().values.clamp_min(0), (1, 0))
        if len(gaps := (beyond.diff() > reach).nonzero()):
            far = beyond[1 + int(gaps[0]) :]
            if (
                len(far) <= max(STRAY_ROWS - (len(times) <= STRAY_ROWS), STRAY_SHARE * len(times))
                or far.diff().min() > reach
            ):
                strays |= side * (times - known) >= far[0]
    stream.assign(stray=times[strays][-1:] if strays.all() else times[:0])
    late = int(((times < latest) & ~strays).sum())
    log_notes([STRAY_NOTE.format(rows=counted(int(strays.sum()), "row"))] * bool(strays.any()))
    log_notes([LATE_NOTE.format(rows=counted(late, "row"))] * bool(late))
    return rows._replace(weight=rows.weight_or_ones * ~strays)


def _learn_block(model: Parts, rows: Rows, state: dict[str, Any]) -> dict[str, Any]:
    """Score a block for changes, learn from it, and return the change detector's next `state`."""
    stream, table = model.stream, rows.as_table()
    recent = torch.cat([stream.recent.view(-1, table.shape[1]), table])[-RECENT_ROWS:]
    stream.assign(recent=recent, seen=stream.seen + len(table))
    block = Block(model, rows, int(stream.seen))
    summary, scores, trust = block.judge()
    state, since = watch(state, scores)
    if since:
        stream.assign(changes=torch.cat([stream.changes.long(), stream.seen[None] - since]))
        x, y, weight = Rows.from_table(recent[-since:], rows.x.shape[1])
        since_change = Rows(x.to(rows.x), y.to(rows.y), weight.to(rows.y))  # type: ignore[union-attr]
        Block(model, since_change, int(stream.seen)).start_again()
    else:
        block.learn(summary, trust)
    return state
