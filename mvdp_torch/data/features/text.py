"""Free text as a few features: the words that matter most, and a score of all the others."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mvdp_torch.data.features.cells import ID_NAME, read_text
from mvdp_torch.data.features.columns import MAX_ONE_HOT, MIN_LEVEL_ROWS, Column
from mvdp_torch.data.features.notes import Tally, listing
from mvdp_torch.data.formats.spelling import MISSING
from mvdp_torch.data.holding import FOLDS, row_folds
from mvdp_torch.data.table import Table

# Chinese and Japanese have no spaces, so each of their characters is a word. Stored models depend on this pattern.
UNSPACED = "\u3040-\u30ff\u4e00-\u9fff"
WORD = rf"[{UNSPACED}]|[^\W{UNSPACED}]+"
# Stands for an empty cell, which may say something too.
EMPTY = "_empty_"
MAX_TERMS, MAX_ROWS = 5000, 20_000
# A word is chosen if it does better than the best word does in any of this many shuffles of the target.
SHUFFLES = 100
# A score is kept if its correlation with the target, across folds, is this many standard errors.
CLEAR_SCORE = 4.0
PENALTIES = (0.3, 1.5, 8.0)


def has_words(table: Table, name: str) -> bool:
    """Whether the cells are phrases that seldom recur, such as names or titles, and so are poor categories."""
    if name in table.kinds or ID_NAME.fullmatch(name):
        return False
    _, first, counts = np.unique(np.array(labels := read_text(table, name), dtype=object), True, return_counts=True)
    phrases = [labels[row] for row in first if labels[row]]
    if not phrases or (len(phrases) <= MAX_ONE_HOT and 2 * len(phrases) <= len(labels) - labels.count("")):
        return False
    words = np.mean([len(re.findall(rf"[{UNSPACED}]{{1,2}}|[^\s,;|{UNSPACED}]+", one)) for one in phrases[::-1][:1000]])
    return bool(words >= 1.9 and 2 * (counts == 1).sum() > len(labels) - labels.count("") >= 2 * MIN_LEVEL_ROWS)


def _documents(table: Table, name: str) -> list[str]:
    return [EMPTY if label.casefold() in MISSING else label for label in read_text(table, name)]


def _vectorizer(**options: Any) -> Any:
    """A vectorizer that marks which words, and pairs of neighbouring words, a cell has."""
    from sklearn.feature_extraction.text import CountVectorizer

    return CountVectorizer(token_pattern=WORD, ngram_range=(1, 2), binary=True, dtype=np.float64, **options)


def _count(documents: list[str]) -> tuple[Any, np.ndarray]:
    """The sparse marks (n, V) of the commonest terms (V,) that recur."""
    vectorizer = _vectorizer()
    try:
        marks = vectorizer.fit_transform(documents)
    except ValueError:  # There is no word at all.
        return np.zeros((len(documents), 0)), np.zeros(0, dtype=object)
    terms, counts = vectorizer.get_feature_names_out(), marks.getnnz(0)
    is_pair = np.array([" " in term for term in terms])
    # There are many more pairs than words, and rare ones would only add noise.
    usable = np.flatnonzero((counts >= np.where(is_pair, MIN_LEVEL_ROWS, 2)) & (counts < len(documents)))
    kept = usable[np.lexsort((is_pair[usable], -counts[usable]))[:MAX_TERMS]]
    return marks[:, kept], terms[kept]


def _select_words(marks: Any, targets: np.ndarray, room: int) -> tuple[list[int], np.ndarray]:
    """Up to `room` of the columns of `marks`, by forward selection, and what they leave of centred `targets` (n, t)."""
    rows, counts = marks.shape[0], marks.getnnz(0)
    spread = np.where(np.minimum(counts, rows - counts) >= MIN_LEVEL_ROWS, counts * (1 - counts / rows), np.inf)

    def gains(values: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return ((marks.T @ values) ** 2 / (values.var(0) + 1e-12)).max(1) / norms

    # For a rare word and a rare class the normal approximation fails, so a permutation test sets the threshold.
    rng, chosen, basis = np.random.default_rng(0), list[int](), np.full((rows, 1), rows**-0.5)
    chance, left = max(gains(rng.permutation(targets), spread).max() for _ in range(SHUFFLES)), spread
    while len(chosen) < room and (gain := gains(targets, left)).max() > chance:
        chosen.append(int(gain.round(6).argmax()))
        axis = marks[:, chosen[-1]].toarray()
        axis -= basis @ (basis.T @ axis)
        basis = np.hstack([basis, axis := axis / np.linalg.norm(axis)])
        targets, left = targets - axis @ (axis.T @ targets), left - (marks.T @ axis)[:, 0] ** 2
        left = np.where(left > 0.1 * spread, left, np.inf)
    return chosen, targets


def _unit_rows(marks: Any) -> Any:
    """Each row scaled to length 1, so that a long text does not outweigh a short one."""
    return marks.multiply(np.maximum(marks.getnnz(1), 1)[:, None] ** -0.5).tocsr()


def _score(design: Any, target: np.ndarray, folds: np.ndarray) -> np.ndarray | None:
    """A ridge regression's weights and intercept (FOLDS + 1, V + 1), without each fold and then from all the rows.

    None if it does not clearly predict the folds that it left out.
    """
    from sklearn.linear_model import Ridge

    def fitted(penalty: float, rows: np.ndarray) -> np.ndarray:
        ridge = Ridge(penalty, solver="lsqr").fit(design[rows], target[rows])
        # Without the fitted rows' mean, which would leak the mean of the fold that was left out.
        return np.append(ridge.coef_, ridge.intercept_ - target[rows].mean())

    if target.std() < 1e-9 or np.bincount(folds, minlength=FOLDS).min() < 2:
        return None
    best, clearest = None, CLEAR_SCORE / np.sqrt(len(target))
    for penalty in PENALTIES:
        weights = np.stack([fitted(penalty, folds != fold) for fold in range(FOLDS)])
        scores = (design @ weights[:, :-1].T + weights[:, -1])[np.arange(len(target)), folds]
        if scores.std() > 0 and (correlation := np.corrcoef(scores, target)[0, 1]) > clearest:
            best, clearest = (penalty, weights), correlation
    return None if best is None else np.vstack([best[1], fitted(best[0], folds >= 0)])


@dataclass(frozen=True, kw_only=True)
class Text(Column):
    """A 0/1 feature for each of the first `num_words` of the `terms`, and a score of all of them for some targets.

    `scores` (targets, FOLDS + 1, terms + 1) holds each score's weights and its intercept. A training row takes those
    that its own fold did not shape, so that its score does not know its target.
    """

    kind = "text"

    terms: list[str]
    num_words: int
    scores: list[list[list[float]]] = field(default_factory=list)

    @classmethod
    def learn(cls, table: Table, name: str, targets: np.ndarray, room: int, wanted: bool) -> "Text | None":
        """From the training rows, whose `targets` (n, t) may hold NaN and may have no columns.

        At most `room` words get a feature. If the text says nothing of the targets the result is None, unless it is
        `wanted`: then those are the commonest words.
        """
        rows = np.sort(np.random.default_rng(0).permutation(len(table))[:MAX_ROWS])
        marks, terms = _count(_documents(table.take(rows), name))
        if not len(terms):
            return None
        chosen, scores = list[int](), list[np.ndarray]()
        if standard := [_standardised(target) for target in targets[rows].T if len(set(target[~np.isnan(target)])) > 1]:
            chosen, left = _select_words(marks, np.stack(standard, 1), room)
            design, folds = _unit_rows(marks), row_folds(table)[rows]
            scores = [weights for target in left.T if (weights := _score(design, target, folds)) is not None]
        if not chosen and not scores:
            if not wanted:
                return None
            chosen = list(range(min(room, len(terms))))
        order = [*chosen, *(sorted(set(range(len(terms))) - set(chosen)) if scores else ())]
        stored = [weights[:, [*order, -1]].round(5).tolist() for weights in scores]
        return cls(terms=terms[order].tolist(), num_words=len(chosen), scores=stored)

    @cached_property
    def _reader(self) -> tuple[Any, np.ndarray]:
        return _vectorizer(vocabulary=self.terms), np.array(self.scores).reshape(-1, FOLDS + 1, len(self.terms) + 1)

    @property
    def main_words(self) -> list[str]:
        """The words that have a feature, and then the others by their weight in the first score."""
        others = np.argsort(-np.abs(self._reader[1][:1, FOLDS, self.num_words : -1]).sum(0), kind="stable")
        return self.terms[: self.num_words] + [self.terms[self.num_words + index] for index in others]

    def suffixes(self) -> list[str]:
        words = [":empty" if term == EMPTY else f":has {term}" for term in self.terms[: self.num_words]]
        return words + [f":score{index + 1}" for index in range(len(self.scores))]

    def read(self, table: Table, name: str, tally: Tally, cross_fit: bool) -> np.ndarray:
        (vectorizer, scores), rows = self._reader, np.arange(len(table))
        if not len(rows):
            return np.zeros((0, len(self.suffixes())))
        marks = vectorizer.transform(_documents(table, name))
        design, folds = _unit_rows(marks), row_folds(table) if cross_fit else FOLDS
        scored = [(design @ weights[:, :-1].T + weights[:, -1])[rows, folds] for weights in scores]
        return np.column_stack([marks[:, : self.num_words].toarray(), *scored])

    def summary(self) -> str:
        parts = [f"a feature for each of {listing(self.terms[: self.num_words], 4)}"] * bool(self.num_words)
        parts += [f"a score of {len(self.terms):,} words and pairs"] * bool(self.scores)
        return f"free text: {', and '.join(parts)}"


def _standardised(target: np.ndarray) -> np.ndarray:
    """The target with mean 0 and variance 1, and 0 where it is missing."""
    target = target / np.nanmax(np.abs(target))
    return np.nan_to_num((target - np.nanmean(target)) / np.nanstd(target))
