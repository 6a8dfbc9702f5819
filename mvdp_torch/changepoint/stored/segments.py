"""From the kernels' summaries and back pointers to a series' segments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvdp_torch.changepoint.posterior import Fit
from mvdp_torch.changepoint.reports.segments import piece_of, segments_of
from mvdp_torch.changepoint.results import Segment
from mvdp_torch.changepoint.segment_models import SegmentModel, model_names
from mvdp_torch.changepoint.stored.slots import HEAD, summarise
from mvdp_torch.changepoint.stored.stream import Stream
from mvdp_torch.changepoint.stored.universe import parameters, quieter_noise
from mvdp_torch.changepoint.times import Calendar


def _fits(stream: Stream, s: int, summary: Any, models: Sequence[SegmentModel]) -> list[Fit]:
    fits, partners = [], stream.state.features[s]["partner"]
    for one, partner in zip(np.reshape(summary[HEAD:], (len(partners), -1)).tolist(), partners, strict=True):
        model, name = models[int(one[0])], model_names(models)[int(one[0])]
        own = parameters(model, one, summary[HEAD - 1], stream.state.covariates[s], partner >= 0)
        fits.append(Fit(name, model.kind, own, one[1], quieter_noise(one) is not None))
    return fits


def segments(stream: Stream, s: int, models: Sequence[SegmentModel], calendar: Calendar) -> list[Segment]:
    """The likeliest segmentation of series `s`, whose warm-up has ended."""
    summary: Any = np.zeros(stream.state.parents.shape[2])
    summarise(stream.posterior, stream.state, s, summary)
    pieces, stop = [], stream.time
    while stop:
        declared_at, earlier = stream.links[s].get(int(summary[0]), (0, None))
        pieces.append(piece_of(summary, _fits(stream, s, summary, models), stop, declared_at, stream.sure[s], calendar))
        stop, summary = int(summary[0]), earlier
    return segments_of(pieces[::-1], bool(stream.options["beta_rlm"][0]))
