"""What a `TableModel` decides from a sample of the rows before its first step."""

import torch
from torch.nn.functional import pad

from mvdp_torch.core.inputs import Rows, split_censored
from mvdp_torch.data.features.notes import log_notes
from mvdp_torch.data.features.roles import Roles
from mvdp_torch.errors import InputError
from mvdp_torch.models.table.columns import compression_widths
from mvdp_torch.models.table.encoder.ramps import SAMPLE_ROWS, standardised
from mvdp_torch.models.table.model import TableModel
from mvdp_torch.models.table.monotone import feature_signs
from mvdp_torch.models.table.outliers import Screen
from mvdp_torch.models.table.roles import dated_column
from mvdp_torch.models.table.support import check_named_supports, is_whole
from mvdp_torch.models.table.updating.stream import Stream
from mvdp_torch.models.trainable import RefinementRows

TIME_NOTE = (
    "Column {name!r} is taken as the rows' time, along which a trend carries on; time= (data.time=) names another."
)


def prepare(model: TableModel, data: RefinementRows, fresh: bool) -> None:
    """Find the gross errors. For a `fresh` fit, choose the supports and the columns' scales too."""
    rows, columns = data.shuffled(), model.role_columns()
    _check_censoring(model, rows)
    screen = Screen(len(model.screen.targets)).to(model.screen.probabilities)
    screen.fit(rows, model.config["beta"], columns.groups)
    rows = screen.clean(rows).with_weight()
    check_named_supports(model.warp.asked, model.target_names, rows.y)
    if fresh:
        _choose_scales(model, rows, columns)
    model.backbone.roles.set_fence(rows.x)
    model.screen.load_state_dict(screen.state_dict())
    model.stream = Stream().to(rows.y)


def _check_censoring(model: TableModel, rows: Rows) -> None:
    y, censored = split_censored(rows.y, model.out_features)
    for name, known in zip(model.target_names, () if censored is None else (~censored & ~y.isnan()).T, strict=False):
        if not known.any():
            raise InputError(f"Every value of {name!r} is censored, so nothing says how large they are.")


def _choose_scales(model: TableModel, rows: Rows, columns: Roles) -> None:
    """Choose the targets' warps, a time column if none was named, its cycles, and the inputs to compress."""
    (y, censored), roles, encoder = split_censored(rows.y, model.out_features), model.backbone.roles, model.encoder
    x, _, weight = rows.take(slice(SAMPLE_ROWS))
    assert weight is not None
    signs = torch.tensor(feature_signs(model.config["monotone"], encoder, model.in_features, columns), device=x.device)
    roles.start(columns, rows.x)
    if columns.exposure is None:
        inputs = standardised(roles.inputs(x), weight)
        log_notes(model.warp.prepare(y, Rows(inputs, y[: len(x)], weight), model.target_names, censored))
        z = model.warp.latent(y[: len(x)])
    else:
        whole = torch.tensor(list(map(is_whole, model.warp.asked, y.T)))
        model.head.prepare(y, rows.x[:, columns.exposure], rows.weight, whole)
        z = model.head.observed(y[: len(x)], x[:, columns.exposure]).first_mean()
    z = standardised(z, weight)
    if columns.time is None and model.task == "regression" and (dated := dated_column(encoder, x, z)) is not None:
        roles.start(columns := columns._replace(time=dated), rows.x)
        log_notes([TIME_NOTE.format(name=_source_name(model, dated))])
    elif columns.time is not None and model.time_as_date() is None:
        roles.seek_cycles(x[usual := ~roles.strays(x)], z[usual])
    named = torch.tensor([column for _, column in columns.items()], dtype=torch.long, device=x.device)
    model.compression.assign(widths=compression_widths(x.to(z), z).index_fill(0, named, 0.0) * model.compresses_columns)
    roles.find_slopes(model.compression(x), z, encoder, signs == 0)
    model.backbone.monotone.replace({})
    if signs.any():
        if len(rows.x) < (least := 4 * model.config["size"]):
            raise InputError(f"monotone needs at least {least} rows, to train the networks that keep it.")
        # Near a bound, the mean depends on the spread.
        steady = {"steady": signs.any()} if model.warp.is_bounded or columns.exposure is not None else {}
        model.backbone.monotone.replace({"signs": pad(signs, (0, 2 * len(roles.periods))), **steady})


def _source_name(model: TableModel, position: int) -> str:
    assert model.encoder is not None
    return model.encoder.features[int(model.sources()[position])]
