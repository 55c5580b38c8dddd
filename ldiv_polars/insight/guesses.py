"""How often a person's sensitive value is guessed by someone who has only the release."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldiv_polars.arrays import Flags, Floats, Longs
from ldiv_polars.insight.bins import Counts, by_cluster, coarse_bins, distinct_rows, pooled, totals
from ldiv_polars.insight.model import Feature, feature_of, fit, pairs
from ldiv_polars.insight.people import People, Secret
from ldiv_polars.release.reading.outlines import Outline
from ldiv_polars.space.matrix import mixed

_MOST_PAIRS = 10_000_000
_FOLDS = 5
_CONTROL_ROWS = 2_000
_MOST_CONTROL_VALUES = 64
_TIE = 1e-9


class Guesses(NamedTuple):
    blind: float
    learned: float
    control: float | None
    worst_tenth: float


@dataclass(frozen=True, eq=False)
class _Lesson:
    """What a release teaches. A value's score for a person is that of its count plus the person's lifts."""

    counts: Counts
    scores: Floats
    classes: Longs
    lifts: dict[str, Floats]
    """By column, and then by [coarse bin, class]."""


def guesses(people: People, secret: Secret) -> tuple[Guesses, float | None]:
    """The figures; and, if some values are harmless, the worst tenth of guesses that name a protected one."""
    known = _known(people, secret)
    (cluster, truth, *bins), _, rows = distinct_rows(
        [part[people.clusters >= 0] for part in (people.clusters, secret.truth, *known.values())]
    )
    lesson = _learn(people, secret, known, np.ones(len(people.published.sizes), np.bool_))
    # A sample of clusters cannot be smaller than one, which may have thousands of values.
    step = int(np.bincount(lesson.counts.cluster)[cluster].sum()) // _MOST_PAIRS + 1
    cluster, truth, rows = cluster[::step], truth[::step], rows[::step]
    known = {name: codes[::step] for name, codes in zip(known, bins, strict=True)}
    person, item = pairs(cluster, lesson.counts.cluster)
    value = lesson.counts.bin[item]
    scores = lesson.scores[item]
    for name, lift in lesson.lifts.items():
        scores += lift[known[name][person], lesson.classes[value]]
    starts = np.flatnonzero(np.diff(person, prepend=-1))
    chances = np.exp(scores - np.maximum.reduceat(scores, starts)[person])
    chances /= np.add.reduceat(chances, starts)[person]

    def best(chances: Floats) -> tuple[Floats, Floats]:
        """Each person's chance of being guessed, with ties settled by lot, and how sure the model is."""
        surest = np.maximum.reduceat(chances, starts)
        chosen = (chances >= surest[person] - _TIE) & (chances > 0)
        hits = np.bincount(person, chosen & (value == truth[person]))
        return hits / np.maximum(np.bincount(person, chosen), 1), surest

    right, surest = best(chances)
    protected = None
    if secret.harmless.any():
        protected = _worst_tenth(*best(chances * ~secret.harmless[value]), rows)
    control = _control(people, secret, known, cluster, truth, rows)
    blind, learned = np.bincount(truth, rows).max() / rows.sum(), np.average(right, weights=rows)
    return Guesses(float(blind), float(learned), control, _worst_tenth(right, surest, rows)), protected


def _control(
    people: People, secret: Secret, known: dict[str, Longs], cluster: Longs, truth: Longs, rows: Floats
) -> float | None:
    """Right guesses at people whose clusters are held out of the release, one fold of them at a time."""
    if (count := len(people.published.sizes)) < 2:
        return None
    folds = np.argsort(np.argsort(mixed(np.arange(1, count + 1, dtype=np.uint64)))) % _FOLDS
    right = asked = 0.0
    for fold in range(min(_FOLDS, count)):
        out = folds[cluster] == fold
        lesson = _learn(people, secret, known, folds != fold)
        guessed = _guessed(lesson, {name: bins[out] for name, bins in known.items()})
        right, asked = right + rows[out][guessed == truth[out]].sum(), asked + rows[out].sum()
        if asked >= _CONTROL_ROWS:
            break
    return float(right / asked)


def _known(people: People, secret: Secret) -> dict[str, Longs]:
    """The coarse bins of what an outsider knows of each person. An anatomy's row shows the kept cells too."""
    published, footer = people.published, people.published.footer
    names = published.exact if footer.form == "anatomy" else (*footer.by, *footer.qi)
    return {name: coarse_bins(published.column(name))[people.codes(name)] for name in names}


def _learn(people: People, secret: Secret, known: dict[str, Longs], among: Flags) -> _Lesson:
    """Fit the model to the release, less the clusters that are not `among`. No true value is seen here."""
    published, shown = people.published, people.published.column(secret.name)
    rows = among[published.clusters]
    clusters = published.clusters[rows]

    counts = by_cluster(shown, published.clusters, secret.bins).among(among)
    classes = pooled(totals(counts.bin, counts.members, len(secret.harmless)), secret.ordered)
    if isinstance(shown, Outline):
        features = [feature_of(column) for column in published.exact.values()]
        model = fit(clusters, [Feature(codes[rows], size) for codes, size in features], counts, classes)
        return _Lesson(counts, model.count_scores, classes, dict(zip(known, model.lifts, strict=True)))
    values = secret.bins[shown.codes][rows]
    feature = Feature(classes[values], int(classes.max()) + 1)
    item_of = distinct_rows([clusters, values])[1]
    scores, lifts = np.log(counts.members), {}
    for name in known:
        bins = coarse_bins(column := published.column(name))
        outlined = by_cluster(column, published.clusters, bins).among(among)
        model = fit(clusters, [feature], outlined, np.arange(bins.max() + 1))
        own = np.empty(len(scores))
        own[item_of] = model.member_scores[model.member_of]
        scores, lifts[name] = scores + own, model.lifts[0].T
    return _Lesson(counts, scores, classes, lifts)


def _guessed(lesson: _Lesson, known: dict[str, Longs]) -> Longs:
    """The likeliest value of people who are in no cluster."""
    overall = totals(lesson.counts.bin, lesson.counts.members)
    values = np.argsort(-overall, kind="stable")[: min(_MOST_CONTROL_VALUES, np.count_nonzero(overall))]
    looks, look_of, _ = distinct_rows(list(known.values()))
    scores = np.tile(np.log(overall[values]), (len(looks[0]), 1))
    for lift, bins in zip(lesson.lifts.values(), looks, strict=True):
        scores += lift[:, lesson.classes[values]][bins]
    return np.asarray(values[scores.argmax(axis=1)][look_of])


def _worst_tenth(right: Floats, surest: Floats, rows: Floats) -> float:
    """People of whom the model is equally sure stand in the tenth in equal parts."""
    level = np.unique(-surest.round(9), return_inverse=True)[1]
    sizes, tenth = np.bincount(level, rows), rows.sum() / 10
    taken = np.clip(tenth - (np.cumsum(sizes) - sizes), 0, sizes)
    return float((np.bincount(level, right * rows) * taken / sizes).sum() / tenth)
