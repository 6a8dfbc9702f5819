"""`partial_fit`: each block of new rows is first predicted and judged, and then learned."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.changepoint.watch import RECENT_ROWS, watch
from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.blend.block import Block
from mvdp_torch.models.blend.online import OnlineRegression

# A block is this share of the rows since the last change, within these limits.
BLOCK_SHARE, MIN_BLOCK, MAX_BLOCK = 0.25, 16, 256


@contextmanager
def _undone_on_error(*modules: Any) -> Iterator[None]:
    states = [{name: value.clone() for name, value in module.state_dict().items()} for module in modules]
    try:
        yield
    except BaseException:
        for module, state in zip(modules, states, strict=True):
            module.load_state_dict(state)
        raise


class Stream(Sized):
    """All that a blend remembers for `partial_fit`. Its size is bounded, but for the list of changes."""

    seen: Tensor  # (), the rows so far, those of the fit too
    weight_scale: Tensor  # (), by which the fit multiplied the rows' weights
    changes: Tensor
    recent: Tensor  # the last rows as [x, y, their marks of censoring, weight]
    watcher: Tensor  # the detector's state, as bytes

    def __init__(self) -> None:
        super().__init__(buffers="seen weight_scale changes recent watcher")
        self.regression = OnlineRegression()

    def start(self, num_rows: int, weight_scale: float) -> None:
        self.assign(seen=torch.tensor(num_rows), weight_scale=torch.tensor(weight_scale, dtype=torch.float64))

    @torch.no_grad()
    def update(self, model: Any, rows: Rows) -> None:
        """Learn from checked `rows`, whose y ends with marks of censoring. An error or an interrupt changes nothing."""
        backbone, (y, marks) = model.backbone, rows.y.chunk(2, 1)
        y = model.target.within_bounds(y.masked_fill(model.screen.fills(rows.y), torch.nan), model.target_names)
        rows = Rows(rows.x, torch.cat([y, marks], 1), rows.weighted(~y.isnan().all(1)) * self.weight_scale)
        changing = self, model.effects, model.head, model.sample, backbone.shared, backbone.basis, backbone.roles
        with _undone_on_error(*changing):
            if not self.regression:
                self.regression.start(backbone)
            backbone.roles.set_unit(rows.x)
            saved = io.BytesIO(self.watcher.cpu().numpy().tobytes())
            state = torch.load(saved, weights_only=True) if len(self.watcher) else {}
            while len(rows.x):
                size = min(max(int(BLOCK_SHARE * self.regression.count.mean()), MIN_BLOCK), MAX_BLOCK)
                state, rows = self._take(model, rows.take(slice(size)), state), rows.take(slice(size, None))
            torch.save(state, buffer := io.BytesIO())
            self.assign(watcher=torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8))

    def _take(self, model: Any, rows: Rows, state: dict[str, Any]) -> dict[str, Any]:
        """Score a block for changes, learn from it, and return the change detector's next `state`."""
        table = rows.as_table()
        recent = torch.cat([self.recent.view(-1, table.shape[1]), table])[-RECENT_ROWS:]
        self.assign(recent=recent, seen=self.seen + len(table))
        block = Block(model, rows, int(self.seen), self.regression)
        summary, scores, trust = block.judge()
        state, since = watch(state, scores)
        if since:
            self.assign(changes=torch.cat([self.changes.long(), self.seen[None] - since]))
            Block(
                model, Rows.from_table(recent[-since:], rows.x.shape[1]), int(self.seen), self.regression
            ).start_again()
        else:
            block.learn(summary, trust)
        return state
