"""The audit of any table, the check of a release, and its footer."""

import json
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from tables import FORMS, ignore_advice

import ldiv_polars as ldiv
from ldiv_polars.release.footer import Footer, parse_footer
from ldiv_polars.release.verify import verify
from ldiv_polars.rules.rule import Rule

pytestmark = ignore_advice

FOOTER = Footer(Rule.of_paper("diagnosis", 3), "ranges", ("age", "postcode"), ("insurance",), ("sex",))


def released(form):
    frame = ldiv.demo.patients(120)
    return frame.ldiv.anonymize(["age", "postcode"], "diagnosis", 3, form=form, keep="insurance", by="sex")


def test_a_null_key_is_a_group_of_its_own():
    frame = pl.DataFrame({"q": [1, 1, 1, None, None, None], "s": ["a", "b", None, "a", "a", "b"]})
    audit = frame.ldiv.audit("q", "s")
    assert (audit.k, audit.l, audit.distinct_l, audit.groups) == (3, 1, 2, 2)
    assert audit.worst_share == pytest.approx(2 / 3)
    assert audit.entropy_l == pytest.approx(3 / 2 ** (2 / 3))
    assert audit.t == pytest.approx(1 / 6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("ordered", [False, True])
def test_the_audit_follows_the_definitions(seed, ordered):
    rng = np.random.default_rng(seed)
    groups, values = rng.integers(8, size=60), np.unique(rng.integers(9, size=60), return_inverse=True)[1]
    counts = np.array([np.bincount(values[groups == g], minlength=values.max() + 1) for g in set(groups)])
    shares = counts / counts.sum(axis=1, keepdims=True)
    excess = shares - counts.sum(axis=0) / 60
    t = (
        np.abs(excess.cumsum(axis=1)).sum(axis=1) / values.max()
        if ordered
        else np.abs(excess).sum(axis=1) / 2
    )
    audit = pl.LazyFrame({"q": groups, "s": values if ordered else values.astype(str)}).ldiv.audit("q", "s")
    assert (audit.k, audit.distinct_l) == (counts.sum(axis=1).min(), (counts > 0).sum(axis=1).min())
    assert (audit.worst_share, audit.t) == pytest.approx((shares.max(), t.max()))
    assert audit.l == math.floor(1 / shares.max())


@pytest.mark.parametrize("size", [49, 93, 103])
def test_l_is_not_lost_to_rounding(size):
    audit = pl.DataFrame({"q": [0] * size, "s": range(size)}).ldiv.audit("q", "s")
    assert audit.l == audit.entropy_l == size


@pytest.mark.parametrize("form", FORMS)
def test_our_forms_pass_and_a_raised_l_does_not(form):
    release = released(form)
    assert release.ldiv.audit(["age", "postcode"], "diagnosis", by="sex").l >= 3
    assert verify(release.lazy(), replace(FOOTER, form=form)) == 120
    with pytest.raises(ldiv.AuditError, match="fewer than 4 rows"):
        verify(release, replace(FOOTER, form=form, rule=Rule.of_paper("diagnosis", 4)))


def first_row(name, value):
    changed = pl.when(pl.int_range(pl.len()) == 0).then(value).otherwise(name).alias(name)
    return lambda release: release.with_columns(changed)


NEXT = pl.col("diagnosis").shift(-1)
REPEATED = pl.col("diagnosis").list.gather([0, 0, 1])


@pytest.mark.parametrize(
    ("form", "damage", "message"),
    [
        ("ranges", first_row("diagnosis", NEXT), "repeated sensitive value"),
        ("labels", first_row("diagnosis", NEXT.str.to_uppercase() + " "), "repeated sensitive value"),
        ("ranges", first_row("age_max", 200), "told apart"),
        ("ranges", first_row("postcode", pl.lit(["x"])), "told apart"),
        ("ranges", first_row("sex", None), "told apart"),
        ("ranges", first_row("cluster", None), "no number"),
        ("centers", first_row("radius", 9.0), "told apart"),
        ("centers", lambda release: release.with_columns(size=9), "wrong size"),
        ("anatomy", lambda release: release.with_columns(REPEATED), "repeated sensitive value"),
        ("anatomy", lambda release: release.slice(1), "not of its size"),
        ("anatomy", first_row("diagnosis", pl.col("diagnosis").list.reverse()), "told apart"),
        ("anatomy", lambda release: release.with_columns(diagnosis=pl.lit("x")), "must hold lists"),
        ("ranges", lambda release: release.with_columns(patient_id=1), "without a role: 'patient_id'"),
        ("ranges", lambda release: release.with_columns(age=1), "without a role"),
        ("ranges", lambda release: release.drop("age_min"), "lacks the columns 'age_min'"),
        ("ranges", lambda release: release.clear(), "no rows"),
    ],
)
def test_a_damaged_release_fails(form, damage, message):
    with pytest.raises(ldiv.AuditError, match=message):
        verify(damage(released(form)), replace(FOOTER, form=form))


def test_the_footer_holds_the_roles_and_nothing_else():
    stored = (
        '{"version": 1, "l": 3, "form": "ranges", "qi": ["age", "postcode"], "sensitive": "diagnosis", '
        '"keep": ["insurance"], "by": ["sex"]}'
    )
    assert FOOTER.metadata() == {"ldiv": stored}
    assert parse_footer(stored) == FOOTER
    with pytest.raises(ldiv.InputError, match=r"version 3.*Upgrade"):
        parse_footer('{"version": 3}')
    for text in ("", "[]", b"\xff", json.dumps(json.loads(stored) | {"l": 1})):
        with pytest.raises(ldiv.InputError, match="damaged"):
            parse_footer(text)
