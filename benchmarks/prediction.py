"""The time to predict, beside five plain networks and CatBoost."""

import copy
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

import mvdp_torch as mv
from benchmarks.beside_catboost import fit_default, made_up
from benchmarks.report import print_table

Row = tuple[str, float, str, float, float]


def milliseconds(work: Callable[[], Any], turns: int) -> float:
    """The median of `turns` turns of about a tenth of a second."""
    work()
    number = max(1, round(0.1 / timeit.timeit(work, number=1)))
    return 1000 * float(np.median(timeit.repeat(work, number=number, repeat=turns))) / number


def beside(work: str, ours: Callable[[], Any], against: str, theirs: Callable[[], Any], turns: int) -> Row:
    our_time, their_time = milliseconds(ours, turns), milliseconds(theirs, turns)
    return work, our_time, against, their_time, our_time / their_time


def dynamics() -> tuple[Tensor, Tensor]:
    """2,000 transitions of a pendulum that bounces off a wall."""
    torch.manual_seed(0)
    x = (torch.rand(2000, 3, dtype=torch.float64) - 0.3) * torch.tensor([5, 14, 12])
    angle, speed, torque = x.unbind(1)
    push = torque - 9.81 * angle.sin() - 0.8 * speed.sign() + 300 * (-1 - angle).clamp_min(0)
    return x, 0.05 * torch.stack([speed + 0.025 * push, push], 1) + torch.randn(2000, 2) * torch.tensor([0.001, 0.01])


def planning(turns: int) -> Iterator[Row]:
    x, y = dynamics()
    default, dpglm = (mv.fit(model, x, y, seed=0) for model in (mv.TableModel(3, 2), mv.DPGLM(3, 2)))
    first, second, last = (torch.randn(5, fan_in, fan_out) / 8 for fan_in, fan_out in ((3, 64), (64, 64), (64, 4)))
    rows, default, online = x[:300].float(), default.float(), copy.deepcopy(dpglm)

    def networks() -> Tensor:
        return (silu(silu(rows @ first + 1) @ second + 1) @ last).mean(0)

    with torch.no_grad():
        yield beside("the default's mean of 300 rows", lambda: default(rows).mean, "five networks", networks, turns)
        yield beside("its draw", lambda: default(rows).sample(), "five networks", networks, turns)
        for name, mean in (("the default", lambda: default(rows).mean), ("`DPGLM`", lambda: dpglm(x[:300]).mean)):
            yield beside(f"{name}'s mean, compiled", torch.compile(mean, fullgraph=True), "eager", mean, turns)
        index = iter(range(10**9))

        def learn() -> None:
            online.partial_fit(x[row := next(index) % len(x), None], y[row, None])

        yield beside("`DPGLM.partial_fit` of a row", learn, "its mean of 300", lambda: dpglm(x[:300]).mean, turns)


def scoring(turns: int) -> Iterator[Row]:
    from catboost import CatBoostRegressor

    x, y = made_up(22_000, 10)
    x["site"] = np.random.default_rng(0).choice(list("abcdef"), len(x))
    threads, new, one = torch.get_num_threads(), x[2000:], x[:1]
    real, positive = (fit_default(x[:2000], target[:2000], 0)[0] for target in (y, np.exp(y / 2)))
    peer = CatBoostRegressor(cat_features=["site"], thread_count=threads, verbose=0, allow_writing_files=False)
    peer.fit(x[:2000], y[:2000])
    for work, ours, rows in (
        ("`predict` of one row of a frame", real.predict, one),
        ("of 20,000 rows", real.predict, new),
        ("of 20,000 with a positive target", positive.predict, new),
        ("three quantiles of 2,000", lambda rows: real.predict_quantiles(rows, [0.05, 0.5, 0.95]), new[:2000]),
    ):
        yield beside(work, partial(ours, rows), "CatBoost", partial(peer.predict, rows, thread_count=threads), turns)


def run(splits: int) -> None:
    rows = chain(planning(splits), scoring(splits) if find_spec("catboost") else ())
    print_table("Prediction", ["Work", "Ours, ms", "Against", "ms", "Ratio"], rows)
