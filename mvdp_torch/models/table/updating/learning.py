"""`partial_fit`: each block of new rows is first predicted and judged, and then learned."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from mvdp_torch.changepoint.watch import RECENT_ROWS, watch
from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.table.parts import Parts
from mvdp_torch.models.table.updating.block import Block

# A block is this share of the rows since the last change, within these limits.
BLOCK_SHARE, MIN_BLOCK, MAX_BLOCK = 0.25, 16, 256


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
    """Learn from checked `rows`, whose y ends with marks of censoring. An error or an interrupt changes nothing."""
    stream, backbone, (y, marks) = model.stream, model.backbone, rows.y.chunk(2, 1)
    y = model.warp.within_bounds(y.masked_fill(model.screen.fills(rows.y), torch.nan), model.target_names)
    rows = Rows(rows.x, torch.cat([y, marks], 1), rows.weighted(~y.isnan().all(1)) * stream.weight_scale)
    changing = stream, model.effects, model.head, model.sample, backbone.linear, backbone.basis, backbone.roles
    with _undone_on_error(*changing):
        if not stream.regression:
            stream.regression.start(backbone)
        backbone.roles.set_unit(rows.x)
        saved = io.BytesIO(stream.watcher.cpu().numpy().tobytes())
        state = torch.load(saved, weights_only=True) if len(stream.watcher) else {}
        while len(rows.x):
            size = min(max(int(BLOCK_SHARE * stream.regression.count.mean()), MIN_BLOCK), MAX_BLOCK)
            state, rows = _learn_block(model, rows.take(slice(size)), state), rows.take(slice(size, None))
        torch.save(state, buffer := io.BytesIO())
        stream.assign(watcher=torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8))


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
        since_change = Rows.from_table(recent[-since:], rows.x.shape[1])
        Block(model, since_change, int(stream.seen)).start_again()
    else:
        block.learn(summary, trust)
    return state
