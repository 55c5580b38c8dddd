"""Attribute kinds: their distances, their releases, and the ways to write them."""

import itertools
from datetime import date

import generated
import numpy as np
import polars as pl
import pytest
from tables import FORMS, cycling, ignore_advice, shuffled

import ldiv_polars as ldiv
from ldiv_polars import Categorical, Geo, Hierarchy, Numeric, Ordinal
from ldiv_polars.engine.geometry.metric import pairwise
from ldiv_polars.options import make_options
from ldiv_polars.pipeline import prepare, problem_of

pytestmark = ignore_advice

PATHS = (("Paris", "France", "*"), ("Lyon", "France", "*"), ("Rome", "Italy", "*"))
CITIES = Hierarchy(PATHS)


def distances(columns, qi, metric="gower"):
    frame = pl.DataFrame(columns)
    return pairwise(problem_of(prepare(frame, make_options(qi, None, 2, metric=metric)), frame).space)


def one_cluster(columns, qi, form="ranges"):
    frame = pl.DataFrame(columns)
    return frame.ldiv.anonymize(qi, None, frame.height, form=form).drop("cluster").row(0)


@pytest.mark.parametrize("metric", ["gower", "euclidean", "chebyshev"])
def test_weights_under_each_metric(metric):
    columns = {"n": [0, 5], "c": [1, 7], "o": ["s", "m"], "h": ["Paris", "Lyon"]}
    qi = {"n": Numeric(4, bounds=(0, 20)), "c": Categorical(), "o": Ordinal(["s", "m", "l", "xl"], 2)}
    qi["h"] = Hierarchy(PATHS, weight=3)
    weights, gaps = np.array([4, 1, 2, 3]), np.array([1 / 4, 1, 1 / 3, 1 / 2])
    expected = {
        "gower": weights @ gaps / 10,
        "euclidean": np.sqrt(weights @ gaps**2 / 10),
        "chebyshev": (weights * gaps).max() / 4,
    }
    assert distances(columns, qi, metric)[0, 1] == pytest.approx(expected[metric])


@pytest.mark.parametrize("metric", ["gower", "euclidean", "chebyshev"])
def test_all_kinds_together_are_a_metric(metric):
    rng = np.random.default_rng(0)
    pools = {
        "n": [0.5, 2.0, 9.0, None],
        "o": ["s", "m", "l", None],
        "h": ["Paris", "Lyon", "Rome", None],
        "lat": [-89.0, 0.0, 45.0, None],
        "lon": [-180.0, 179.0, 3.0, None],
    }
    columns = {name: [pool[place] for place in rng.integers(4, size=40)] for name, pool in pools.items()}
    qi = {"n": None, "o": Ordinal(["s", "m", "l"]), "h": CITIES, "place": Geo("lat", "lon", weight=2)}
    matrix = distances(columns, qi, metric)
    assert (matrix[:, None, :] <= matrix[:, :, None] + matrix[None] + 1e-12).all()
    assert 0.5 < matrix.max() <= 1 + 1e-12
    frame = pl.DataFrame(columns).with_columns(s=pl.Series(cycling(40)))
    for form in FORMS:
        releases = [
            rows.ldiv.anonymize(qi, "s", 3, form=form, metric=metric) for rows in (frame, shuffled(frame))
        ]
        assert releases[0].equals(releases[1])


@pytest.mark.parametrize("metric", ["gower", "euclidean", "chebyshev"])
def test_a_hierarchy_gap_is_the_height_of_the_common_ancestor(metric):
    codes = {"zip": ["021", "021", "022", "031", "131", None]}
    gaps = distances(codes, {"zip": Hierarchy.from_prefixes()}, metric)[0]
    assert gaps == pytest.approx([0, 0, 1 / 3, 2 / 3, 1, 1])


@pytest.mark.parametrize(
    ("cells", "kind", "label"),
    [
        (["Paris", "paris "], CITIES, "Paris"),
        (["Paris", "Lyon"], CITIES, "France"),
        (["Paris", "Rome"], CITIES, "*"),
        (["Paris", None], Hierarchy({"Paris": "France"}), "*"),
        ([None, None], CITIES, None),
        (["a", "b"], Hierarchy({"a": "Z\u00fcrich", "b": "zu\u0308rich", "c": "Bern"}), "Z\u00fcrich"),
        (["02139", "02144"], Hierarchy.from_prefixes([1, 3]), "021**"),
        ([2139, 2144], Hierarchy.from_prefixes(2), "21**"),
        (["sw1a 1aa", "SW1 9"], Hierarchy.from_prefixes(3, 2), "SW1*****"),
        ([1.0, 2.5], Hierarchy({1: "low", "2.50": "low", 9: "high"}), "low"),
        ([True, False], Hierarchy({"TRUE": "known", False: "known"}), "known"),
        (
            [date(2024, 1, 1), date(2024, 1, 9)],
            Hierarchy({"2024-01-01": "Jan", date(2024, 1, 9): "Jan"}),
            "Jan",
        ),
    ],
)
def test_a_hierarchy_publishes_the_lowest_common_label(cells, kind, label):
    assert (
        one_cluster({"h": cells}, {"h": kind}) == one_cluster({"h": cells}, {"h": kind}, "labels") == (label,)
    )


def test_hierarchy_loss_counts_the_values_under_the_label():
    frame = pl.DataFrame({"h": ["Paris", "Lyon", "Rome", "Rome"]})
    layout = prepare(frame, make_options({"h": CITIES}, None, 2))
    assert layout.loss(frame, np.array([0, 0, 1, 1])) == {"h": 2 * 0.5}
    assert layout.loss(frame, np.array([0, -1, 0, -1])) == {"h": 4.0}


@pytest.mark.parametrize(
    "tree",
    [
        {"Paris": "France", "Lyon": "France", "Rome": "Italy"},
        {"Paris": "France", "Lyon": "France", "Rome": "Italy", "France": "*", "Italy": "*", "*": None},
        {"Paris": ["France", "*"], "Lyon": ["France", "*"], "Rome": ["Italy", "*"]},
        {"Paris": ["France"], "Lyon": ["France"], "Rome": ["Italy"]},
        {"France": ["Paris", "Lyon"], "Italy": ["Rome"]},
        {"*": ["France", "Italy"], "France": ["Paris", "Lyon"], "Italy": ["Rome"]},
        {"*": {"France": ["Paris", "Lyon"], "Italy": {"Rome": None}}},
        pl.DataFrame([path[:2] for path in PATHS], orient="row"),
    ],
)
def test_ways_to_write_a_hierarchy(tree):
    assert Hierarchy(tree).paths == PATHS


def test_uneven_branches_count_from_the_root():
    assert Hierarchy({"Paris": "France", "France": "*", "Malta": "*"}).paths[1] == ("Malta", "Malta", "*")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Paris;France;*\nLyon;France;*\nRome;Italy;*", "utf-8"),
        ("Paris,France,*\r\nLyon,France,*\r\n\r\nRome,Italy,*\r\n,,\r\n", "utf-8-sig"),
        ('"Paris"; "France" ;*;\nLyon ;France;*;\nRome;Italy;*;\n', "utf-16"),
        ("Cities, by country\n\ncity;country;all\nParis;France;*\nLyon;France;*\nRome;Italy;*", "utf-8"),
        ("sep=\t\nParis\tFrance\nLyon\tFrance\nRome\tItaly", "utf-8"),
    ],
)
def test_arx_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "tree.csv").write_bytes(text.encode(encoding))
    assert Hierarchy.from_arx(tmp_path / "tree.csv").paths == PATHS


def test_arx_labels_may_repeat_across_levels_and_hold_commas(tmp_path):
    (tmp_path / "tree.csv").write_text("Other;Other;*\nKorea, South;Asia, East;*\nPeru;Other;*\n")
    assert Hierarchy(tmp_path / "tree.csv").paths[:2] == (
        ("Other", "Other", "*"),
        ("Korea, South", "Asia, East", "*"),
    )


def test_labels_from_arx_files_lie_above_each_value(tmp_path):
    frame, _, sensitive = generated.workers(2000)
    files = generated.write_hierarchies(tmp_path)
    kinds = {name: Hierarchy.from_arx(path) for name, path in files.items()}
    frame = frame.with_row_index()
    release = frame.ldiv.anonymize(kinds, sensitive, 3, keep="index").sort("index")
    for name, path in files.items():
        above = {line.split(";")[0]: line.split(";") for line in path.read_text().splitlines()}
        assert all(
            label in above[str(value)] for value, label in zip(frame[name], release[name], strict=True)
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hierarchy([["a", "x", "1"], ["b", "x", "2"]]), "'x' has two parents, '1' and '2'"),
        (lambda: Hierarchy({"x": ["a", "b"], "y": ["a", "c"]}), "'a' has two parents"),
        (lambda: Hierarchy({"a": "b", "b": "a"}), "cycle"),
        (lambda: Hierarchy({}), "empty"),
        (lambda: Hierarchy([path[::-1] for path in PATHS]), "must start with the leaf"),
        (lambda: Hierarchy("no such file.csv"), "Cannot read the hierarchy file"),
        (lambda: Hierarchy.from_prefixes([-1]), "whole numbers"),
        (lambda: Numeric(weight=0), "above 0"),
        (lambda: Numeric(bounds=(5, 1)), "low below high"),
        (lambda: Ordinal("abc"), "as a list"),
        (lambda: one_cluster({"h": ["Paris", "Oslo"]}, {"h": CITIES}), "'h' holds 1 value missing.*'Oslo'"),
        (lambda: one_cluster({"h": ["a", "a"]}, {"h": Hierarchy({"a": "x", "A": "y"})}), "two parents"),
        (lambda: one_cluster({"o": ["s", "xs"]}, {"o": Ordinal(["s"])}), "missing from its order.*'xs'"),
        (lambda: one_cluster({"o": ["s", "s"]}, {"o": Ordinal(["s", "S"])}), "lists 'S' twice"),
        (lambda: one_cluster({"o": ["s", "m"]}, {"o": Ordinal()}), "no order of its own"),
        (lambda: one_cluster({"n": [1, 9]}, {"n": Numeric(bounds=(0, 5))}), "above its bounds"),
        (lambda: one_cluster({"n": [1, 9]}, {"n": Numeric(bounds=("a", "b"))}), "does not suit"),
        (lambda: one_cluster({"a": [0, 99], "b": [0, 0]}, {"p": Geo("a", "b")}), "swapped"),
        (lambda: one_cluster({"a": [0, 0], "b": [-5, 200]}, {"p": Geo("a", "b")}), "longitude"),
        (lambda: one_cluster({"a": [0, 0]}, {"a": Geo()}), "two columns"),
    ],
)
def test_a_faulty_kind_is_named(make, message):
    with pytest.raises(ldiv.InputError, match=message):
        make()


def test_an_ordinal_follows_its_order():
    sizes = {"o": ["large", "small", "medium"]}
    order = ["small", "medium", "large", "huge"]
    assert one_cluster(sizes, {"o": Ordinal(order)}) == ("small", "large")
    assert one_cluster(sizes, {"o": Ordinal(order)}, "labels") == ("[small, large]",)
    centre, radius, _ = one_cluster(sizes, {"o": Ordinal(order)}, "centers")
    assert radius == pytest.approx({"small": 2 / 3, "medium": 1 / 3, "large": 2 / 3}[centre])
    assert one_cluster({"o": pl.Series(sizes["o"], dtype=pl.Enum(order))}, {"o": Ordinal}) == (
        "small",
        "large",
    )
    assert one_cluster({"o": ["small", None]}, {"o": Ordinal(order)}) == (None, None)


@pytest.mark.parametrize(
    ("cells", "bounds", "gap"),
    [
        ([date(2024, 1, 1), date(2024, 1, 2)], ("2024-01-01", "2024-01-11"), 0.1),
        (pl.Series([0, 100], dtype=pl.Int8), (None, 1000.0), 0.1),
        (pl.Series([0.0, 0.1], dtype=pl.Float32), (0, 0.1), 1),
        (pl.Series(["1.5", "2.5"]).cast(pl.Decimal(3, 1)), (0, 4), 0.25),
    ],
)
def test_bounds_in_the_columns_own_units(cells, bounds, gap):
    assert distances({"n": cells}, {"n": Numeric(bounds=bounds)})[0, 1] == pytest.approx(gap)


@pytest.mark.parametrize(
    "qi",
    [
        {"home": Geo("lat", "lon")},
        {("lat", "lon"): Geo()},
        {"lat": Geo(longitude="lon")},
        [Geo("lat", "lon")],
    ],
)
def test_geo_is_right_across_the_date_line(qi):
    places = {"lat": [0.0, 1.0, 0.0], "lon": [179.5, -179.5, 170.0]}
    matrix = distances(places, qi)
    assert matrix[0, 1] / matrix[0, 2] == pytest.approx(2**0.5 / 9.5, rel=0.01)
    assert one_cluster(places, qi) == (0.0, 1.0, 170.0, -179.5)
    assert 0 <= (one_cluster(places, qi, "centers")[1] - 170) % 360 <= 10.5
    frame = pl.DataFrame(places)
    loss = prepare(frame, make_options(qi, None, 2)).loss(frame, np.array([0, 0, 1]))
    assert loss == pytest.approx({"lat": 2, "lon": 2 / 10.5})


def test_geo_in_other_conventions():
    qi = {"home": Geo("lat", "lon")}
    assert one_cluster({"lat": [5, 5], "lon": [359, 3]}, qi) == (5, 5, 359, 3)
    assert one_cluster({"lat": [5, 5], "lon": [359, 3]}, qi, "centers")[:2] in [(5, 0), (5, 2)]
    assert one_cluster({"lat": [5, 5], "lon": [-1, 3]}, qi, "labels") == ("5", "[-1, 3]")
    assert one_cluster({"lat": [5.0, 5.0], "lon": [7.1, 7.1]}, qi, "centers") == (5.0, 7.1, 0.0, 2)


def grid(side):
    """Streets in a grid: a space with many ties and symmetries."""
    corners = np.array(list(itertools.product(range(side), repeat=2)))
    frame = pl.DataFrame({"s": corners.sum(axis=1) % 3, "kind": ["shop"] * len(corners)})
    return frame.with_row_index("site"), np.abs(corners[:, None] - corners[None]).sum(axis=2)


@pytest.mark.parametrize("engine", ["numba", "networkx"])
def test_a_matrix_stands_in_for_columns(engine):
    frame, matrix = grid(6)
    solution = frame.ldiv.solve([], "s", 3, distances=matrix, engine=engine)
    clusters = frame.group_by(solution.labels).agg("site", pl.col("s").n_unique())
    assert clusters["s"].to_list() == [3] * 12
    blocks = [matrix[np.ix_(sites, sites)] for sites in clusters["site"].to_list()]
    assert solution.max_radius == max(block.max(axis=1).min() for block in blocks) <= 2 * solution.lower_bound
    assert solution.lower_bound <= 1
    assert solution.ncp == pytest.approx(np.mean([block.max() for block in blocks]) / 10)


@pytest.mark.parametrize("form", ["ranges", "centers"])
def test_ties_in_a_matrix_do_not_follow_the_input(form):
    frame, matrix = grid(6)
    releases = []
    for seed in range(4):
        rows = shuffled(frame, seed)
        moved = matrix[np.ix_(rows["site"], rows["site"])]
        releases.append(rows.ldiv.anonymize("kind", "s", 3, distances=moved, keep="site", form=form))
    assert all(release.equals(releases[0]) for release in releases)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1]], "square"),
        ([[0, 1], [1]], "equal length"),
        (np.zeros((3, 3)), "table has 2 rows"),
        ([[0, 1], [2, 0]], "not symmetric"),
        ([[0, -1], [-1, 0]], "negative"),
        ([[0, np.nan], [np.nan, 0]], "NaN"),
        ([[0, np.inf], [np.inf, 0]], "infinite"),
        ([[1, 1], [1, 1]], "diagonal"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
    ],
)
def test_a_faulty_matrix_is_refused(matrix, message):
    with pytest.raises(ldiv.InputError, match=message):
        pl.DataFrame({"s": [1, 2]}).ldiv.solve([], "s", 2, distances=matrix)
