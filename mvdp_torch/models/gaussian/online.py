"""Learning a Gaussian mixture from batch after batch, with a summary of bounded size in place of the old rows.

In place of the old rows the model keeps the summed products of up to 2,048 clumps of neighbouring rows; with many
columns, as many as fit in 16 MB, and always at least twice `truncation`. A call fits the clumps and the new rows
together, with the same moves and learned priors as a batch fit, and rows that no component explains get new
components. With `memory`, older rows fade so that all weigh that much together. Without it, a relation that changes
over time ends up as two modes. The size and the cost of a call do not grow with the stream. The result depends a little
on the batching and not on saving and loading. Batches of 100 rows or more are far cheaper a row than single rows.

- **The scaling and the floors** are fixed by the earlier fit, or else by the batches up to the one that brings the
  128th row. A new region may lie up to about 10⁶ of its own standard deviations away; farther out it is blurred, and
  the old regions are unharmed. Distant regions need `learn_prior`, and are learned better this way than by one batch
  fit, whose floors follow the spread of all the rows. They stretch the prior, so `DPGLM` lowers that component's
  weight to match.
- **A region or an outlier?** Rows beyond the bounds for gross outliers are a new region if there are more than 5 and
  they are over 1% of the batch. Up to 5 at the end of a batch wait for the next call.
- **At the truncation**, old components are merged to make room for a new region, and a `FitWarning` says that all are
  in use.
- **After any other training**, the clumps are drawn afresh from the posterior's own statistics. A model that holds a
  sampler's draws cannot be updated.
"""

import math
from functools import partial

import torch
from torch import Tensor

from mvdp_torch.core.buffers import ResizableBuffers
from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.clustering import initial_components, kmeans
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.outliers import MAX_OUTLIERS
from mvdp_torch.models.base import INITIAL_ROWS, VariationalModel
from mvdp_torch.models.gaussian.clumps import Clumps, add_by_label, stand_in_rows
from mvdp_torch.models.gaussian.incomplete import Chunk
from mvdp_torch.models.gaussian.posterior import MixturePosterior
from mvdp_torch.models.gaussian.products import Products
from mvdp_torch.models.gaussian.search import EMPTY_COUNT
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors.base import Statistics, add_up

WARMUP_ROWS = 128
MAX_CLUMPS = 2048
# A full memory is packed into this share of its room, so that small batches seldom have to pack it.
PACKED_SHARE = 0.75
MAX_STAND_INS = 200_000
# Moves cost far more than an iteration, so they wait until this many rows have come.
SEARCH_ROWS = 32
MAX_ROUNDS, MAX_ITERATIONS, TOLERANCE = 10, 30, 1e-3
# A row is new to a component when it is this many standard deviations of the log density below its average row.
NOVELTY = 8.0
# Rows beyond the fence are a new region, not outliers, if they are more than this share of a batch.
REGION_SHARE = 0.01
# With a `memory`, rows are learned in blocks of this share of it, and a clump of less weight is forgotten.
FADING_SHARE, MIN_CLUMP = 0.25, 0.02


class MixtureStream:
    """One call of `partial_fit`. What must last until the next call is in the model's `memory`:

    "clumps" (M, F) of all the rows so far; the "checksum" of the parameters they belong to; the number of rows
    "unsearched" by moves; and rows as [x, y, weight], those "held" in the warm-up and those "waiting" beyond the fence.
    """

    def __init__(self, model: VariationalModel[Chunk], posterior: MixturePosterior, memory: ResizableBuffers) -> None:
        self.model, self.posterior, self.layout, self.memory = model, posterior, posterior.layout, memory
        self.room = max(min(MAX_CLUMPS, CHUNK_ELEMENTS // self.layout.size), 2 * self.posterior.capacity)
        like = model.x_scaler.loc
        self.held = self.waiting = like.new_zeros(0, model.in_features + model.out_features + 1)
        self.clumps, self.unsearched = like.new_zeros(0, self.layout.size), 0
        self.generator = torch.Generator().manual_seed(0)
        if memory and math.isclose(float(memory["checksum"]), posterior.checksum(), rel_tol=1e-11):
            self.clumps, self.held, self.waiting = (memory[name].to(like) for name in ("clumps", "held", "waiting"))
            self.clumps, self.unsearched = self.clumps[self.clumps[:, 0] > 0], int(memory["unsearched"])
        elif model.initialized:
            self.clumps = self._recall()
        self.generator.manual_seed(round(float(self.clumps[:, 0].sum())) % 2**64)

    def learn(self, rows: Rows) -> None:
        model, table, fresh = self.model, rows.with_weight().as_table(), False
        if len(self.held) or not model.initialized:
            # The scaling needs more than a few rows, so start afresh each time that their number has doubled.
            held = torch.cat([self.held, table])
            fresh = len(held).bit_length() > len(self.held).bit_length() or len(held) >= WARMUP_ROWS
            if fresh:
                model.initialize_rows(self._rows(held), float(held[:, -1].sum()), seed=0)
                table, self.clumps, self.waiting, self.unsearched = held, self.clumps[:0], held[:0], SEARCH_ROWS
            self.held = held if len(held) < WARMUP_ROWS else held[:0]
        rows = model.fence.screen(self._rows(table if fresh else self._admit(table)), again=not fresh)
        remembered = model.config["memory"] or math.inf
        size = math.ceil(min(INITIAL_ROWS, FADING_SHARE * remembered * (len(rows.x) or 1) / (rows.count or 1)))
        for start in range(0, len(rows.x), size):
            block = rows.take(slice(start, start + size))
            self._fade(max(remembered - block.count, 0))
            self._absorb(block, fresh and not start)
        clumps = torch.nn.functional.pad(self.clumps, (0, 0, 0, self.room - len(self.clumps)))
        checksum, unsearched = (
            torch.tensor(self.posterior.checksum(), dtype=torch.float64),
            torch.tensor(self.unsearched),
        )
        self.memory.replace(
            {
                "clumps": clumps,
                "checksum": checksum,
                "unsearched": unsearched,
                "held": self.held,
                "waiting": self.waiting,
            }
        )

    def _fade(self, kept: float) -> None:
        """Scale the clumps down to the weight of at most `kept` rows, and drop those that have next to none."""
        if (total := float(self.clumps[:, 0].sum())) > kept:
            self.clumps = self.clumps * (kept / total)
            self.clumps = self.clumps[self.clumps[:, 0] > MIN_CLUMP]

    def _rows(self, table: Tensor) -> Rows:
        return Rows.from_table(table, self.model.in_features)

    def _admit(self, table: Tensor) -> Tensor:
        """The rows to learn from now. A few trailing outliers wait for the next call, as they may begin a region."""
        fence, table = self.model.fence, torch.cat([self.waiting, table])
        outside = fence.outside(self._rows(table)).any(1)
        if outside.sum() > REGION_SHARE * len(table):
            fence.widen(self._rows(table[outside]))
            outside = fence.outside(self._rows(table)).any(1)
        run = int(outside.flip(0).cumprod(0).sum())
        table, self.waiting = table.tensor_split([len(table) - min(run, MAX_OUTLIERS)])
        return table

    def _recall(self) -> Tensor:
        """Clumps for a model that another method fitted, from simulated rows with its components' moments.

        With only one clump each, overlapping components would merge.
        """
        moments = self.posterior.moments()
        moments = moments[moments[:, 0] > EMPTY_COUNT]
        if not len(moments):
            return moments
        counts, parts = moments[:, 0], []
        sizes = (counts * min(1.0, MAX_STAND_INS / float(counts.sum()))).round().long().tolist()
        for component, size, budget in zip(moments, sizes, self._budgets(counts), strict=True):
            rows = stand_in_rows(self.layout, component, size, self.generator)
            labels = self._group(rows.z, rows.weight, budget)
            parts.append(moments.new_zeros(budget, self.layout.size))
            add_by_label(parts[-1], rows, labels, labels)
        clumps = torch.cat(parts)
        return clumps[clumps[:, 0] > 0]

    def _budgets(self, counts: Tensor) -> list[int]:
        """How many clumps each component gets. By the root of its size, so that a rare region keeps its detail."""
        spare = max(PACKED_SHARE * self.room - len(counts), 0)
        return (1 + (spare * counts.sqrt() / counts.sqrt().sum()).long()).tolist()

    @staticmethod
    def _group(points: Tensor, weight: Tensor | None, groups: int) -> Tensor:
        if len(points) <= groups:
            return torch.arange(len(points), device=points.device)
        return kmeans(points, weight, groups, seed=0)[0]

    def _absorb(self, rows: Rows, fresh: bool) -> None:
        """Fit the clumps and `rows` together, then make clumps of both."""
        model, posterior = self.model, self.posterior
        new = [piece for chunk in model.chunks(rows) for piece in model.encode_rows(chunk).pieces]
        pieces = [*new, Clumps(self.layout, self.clumps)] if len(self.clumps) else new
        count = rows.count + float(self.clumps[:, 0].sum())
        self.unsearched += len(rows.x)
        search = self.unsearched >= SEARCH_ROWS
        if not fresh and len(self.clumps):
            coefficients = posterior.coefficients()
            if not self._open_components(new, pieces, count, coefficients) and not search:
                # A few familiar rows move the optimum little, so one step of EM will do until the next search.
                posterior.update(add_up(piece.expectation(coefficients) for piece in pieces))
                self.clumps = self._pack([piece.given(coefficients) for piece in pieces], coefficients)
                return
        e_step, learn_prior = partial(model.statistics, [*pieces]), partial(model.learn_prior, count)
        tolerance = TOLERANCE * max(rows.count, min(count, SEARCH_ROWS))
        for _ in range(MAX_ROUNDS):
            run_em(posterior, e_step, MAX_ITERATIONS, tolerance=tolerance, learn_prior=learn_prior)
            if not (search and model.search_structure(lambda part: add_up(map(part, pieces)), count, self.generator)):
                break
        self.unsearched *= not search
        coefficients = posterior.coefficients()
        self.clumps = self._pack([piece.given(coefficients) for piece in pieces], coefficients)

    def _open_components(self, new: list[Products], pieces: list[Products], count: float, coefficients: Tensor) -> bool:
        """Give the rows that no component explains components of their own, and say whether there are any.

        Splits alone would drag old components away.
        """
        posterior, moments = self.posterior, pieces[-1].expectation(coefficients)["moments"]
        usual = (coefficients * moments).sum(1) / moments[:, 0]
        least = (usual - NOVELTY * math.sqrt((self.layout.width - 1) / 2)).nan_to_num(math.inf)
        novel = [piece.given(coefficients) for piece in new]
        logits = [piece.evaluate(coefficients) for piece in novel]
        masks = [(part - piece.log_units < least[:, None]).all(0) for piece, part in zip(novel, logits, strict=True)]
        if not any(mask.any() for mask in masks):
            return False
        owners = [part.argmax(0) for part in logits]
        points = torch.cat(
            [piece.row_means(owner)[mask] for piece, owner, mask in zip(novel, owners, masks, strict=True)]
        )
        weight = torch.cat([piece.weighted(mask.to(points))[mask] for piece, mask in zip(novel, masks, strict=True)])
        for piece, mask in zip(novel, masks, strict=True):
            moments += piece.sum(piece.assign(coefficients)[0] * ~mask)
        moments, share = moments[moments[:, 0] > EMPTY_COUNT], min(float(weight.sum()) / count, 1.0)
        wanted = min(initial_components(float(weight.sum())), math.ceil(len(points) / 2))
        # At the truncation, old components make way for a new region; the two share by the roots of their sizes.
        fair = math.ceil(posterior.capacity / (1 + math.sqrt(1 / share - 1))) if len(points) > MAX_OUTLIERS else 0
        wanted = min(wanted, max(posterior.capacity - len(moments), min(fair, posterior.capacity - 1)))
        if not wanted:
            return True
        labels = self._group(points, weight, wanted).split([int(mask.sum()) for mask in masks])
        opened = moments.new_zeros(wanted + 1, self.layout.size)
        for piece, owner, mask, part in zip(novel, owners, masks, labels, strict=True):
            add_by_label(opened, piece, owner, torch.full_like(owner, wanted).masked_scatter_(mask, part))
        if self.model.config["learn_prior"]:
            for block in posterior.gaussians():
                block.prior.reach(float(points.abs().max()))
        moments = torch.cat([self._merge_down(moments, posterior.capacity - wanted), opened[:-1]])
        posterior.update(Statistics(moments=moments[moments[:, 0].argsort(descending=True, stable=True)]))
        return True

    def _merge_down(self, moments: Tensor, size: int) -> Tensor:
        """At most `size` components, by the merges that lose the least evidence."""
        while len(moments) > size:
            evidence = self.posterior.log_evidence(self.posterior.optima(moments))
            first, second, merged = self.posterior.merged_evidence(moments)
            best = (merged - evidence[first] - evidence[second]).argmax()
            moments[first[best]] += moments[second[best]]
            moments = torch.cat([moments[: second[best]], moments[second[best] + 1 :]])
        return moments

    def _pack(self, pieces: list[Products], coefficients: Tensor) -> Tensor:
        """A clump for each row while there is room, and otherwise for each group of neighbours within a component."""
        owners = [piece.evaluate(coefficients).argmax(0) for piece in pieces]
        owner = torch.cat(owners)
        labels, size = torch.arange(len(owner), device=owner.device), len(owner)
        if size > self.room:
            points = torch.cat([piece.row_means(part) for piece, part in zip(pieces, owners, strict=True)])
            weight = torch.cat([piece.weighted(torch.ones_like(piece.z[:, 0])) for piece in pieces])
            size = 0
            for component, budget in enumerate(self._budgets(owner.bincount(weight))):
                members = owner == component
                labels[members] = size + self._group(points[members], weight[members], budget)
                size += budget
        clumps = coefficients.new_zeros(size, self.layout.size)
        for piece, part, piece_labels in zip(pieces, owners, labels.split([len(part) for part in owners]), strict=True):
            add_by_label(clumps, piece, part, piece_labels)
        return clumps[clumps[:, 0] > 0]
