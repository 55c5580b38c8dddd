"""Seeded tables with the traits of real ones: rare categories, ties, gaps and values that follow a column.

Each function gives the frame, its quasi-identifiers and its sensitive column.
"""

import numpy as np
import polars as pl

CATEGORIES = {
    "sex": (2, 1.0),
    "race": (5, 3.0),
    "marital-status": (7, 1.3),
    "education": (16, 1.1),
    "native-country": (40, 3.5),
    "workclass": (7, 2.3),
}
"""For each category of `workers`: the number of values, and how steeply their shares fall."""


def _skewed(random, rows, values, slope):
    shares = np.arange(1, values + 1) ** -float(slope)
    return random.choice(values, rows, p=shares / shares.sum())


def _named(name, codes):
    return pl.Series(name, [f"{name} {code}" for code in codes])


def workers(rows):
    """An age and six categories. Six occupations are common and eight ever rarer; some follow education."""
    random = np.random.default_rng(1)
    codes = {name: _skewed(random, rows, *shape) for name, shape in CATEGORIES.items()}
    shares = np.minimum(1, 0.6 ** (np.arange(14) - 5))
    jobs = random.choice(14, rows, p=shares / shares.sum())
    some = np.flatnonzero(random.random(rows) < 0.3)
    jobs[some[np.argsort(codes["education"][some], kind="stable")]] = np.sort(jobs[some])
    age = pl.Series("age", random.triangular(17, 28, 80, rows).astype(int))
    frame = pl.DataFrame([age, *(_named(*pair) for pair in codes.items()), _named("occupation", jobs)])
    return frame, ["age", *CATEGORIES], "occupation"


def write_hierarchies(folder):
    """An ARX file for each quasi-identifier of `workers`, of two to five levels. Gives their paths."""
    bands = [
        [str(age), *(f"{age // width * width}-{age // width * width + width - 1}" for width in (5, 10, 20))]
        for age in range(1, 101)
    ]
    trees = {"age": bands}
    for name, (values, _) in CATEGORIES.items():
        sizes = [size for size in (3, 9) if 2 * size <= values]
        trees[name] = [
            [f"{name} {code}", *(f"group {code // size} of {size}" for size in sizes)]
            for code in range(values)
        ]
    paths = {name: folder / f"{name}.csv" for name in trees}
    for name, tree in trees.items():
        paths[name].write_text("".join(";".join([*labels, "*"]) + "\n" for labels in tree))
    return paths


def residents(rows):
    """`workers` with those who have no occupation: half of all, and every young one. Rows must go at l=3."""
    frame, qi, sensitive = workers(rows)
    idle = (frame["age"] < 25) | pl.Series(np.random.default_rng(2).random(rows) < 0.45)
    occupation = pl.when(idle).then(pl.lit("none")).otherwise(sensitive)
    return frame.with_columns(occupation.alias(sensitive)), qi, sensitive


def stays(rows):
    """Hospital stays, with missing numbers, missing categories and hundreds of diagnoses."""
    random = np.random.default_rng(3)
    frame = pl.DataFrame(
        [
            pl.Series("decade", 90 - 10 * _skewed(random, rows, 10, 0.8)),
            pl.Series("days", 1 + _skewed(random, rows, 14, 1)),
            _named("payer", _skewed(random, rows, 17, 1.5)),
            _named("specialty", _skewed(random, rows, 60, 1.4)),
            _named("diagnosis", _skewed(random, rows, 500, 0.9)),
        ]
    )
    missing = {"days": 0.05, "payer": 0.4, "specialty": 0.5, "diagnosis": 0.01}
    frame = frame.with_columns(
        pl.when(pl.Series(random.random(rows) >= share)).then(name) for name, share in missing.items()
    )
    return frame, frame.columns[:-1], "diagnosis"


def houses(rows):
    """Places that crowd about 30 towns, in ten equally common bands of value that depend on the town."""
    random = np.random.default_rng(4)
    town = _skewed(random, rows, 30, 1)
    places = random.uniform((33, -124), (42, -114), (30, 2))[town] + random.normal(0, 0.2, (rows, 2))
    value = pl.Series(random.normal(size=30)[town] + random.normal(size=rows))
    frame = pl.DataFrame(places.round(2), schema=["latitude", "longitude"]).with_columns(
        house_age=random.integers(1, 53, rows), value_band=(value.rank("ordinal") - 1) * 10 // rows
    )
    return frame, frame.columns[:-1], "value_band"


def uniform(rows):
    """Four evenly spread numbers, and 20 values, which follow the first number in 3 rows of 10."""
    random = np.random.default_rng(5)
    numbers = {name: random.random(rows) for name in "wxyz"}
    follows = random.random(rows) < 0.3
    codes = np.floor(20 * np.where(follows, numbers["w"], random.random(rows))).astype(int)
    return pl.DataFrame(numbers).with_columns(_named("value", codes)), list(numbers), "value"
