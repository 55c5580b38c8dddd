"""The order of bands that are written as text, such as `<20`, `[20-30)`, `30 to 39` and `40+`."""

import re
from collections.abc import Sequence

_NUMBER = re.compile(r"(?:(?<![\w+])(?<!\w )(-))?[$€£]?(\d+(?:\.\d+)?|\binf\b)([km]\b)?")
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_BRACKETED_PAIR = re.compile(r"[\[(][^,]*,[^,]*[\])]")
_BELOW = re.compile(r"[<≤]|\b(?:under|below|less|fewer|younger|up to)\b")
_ABOVE = re.compile(r"[>≥+]|\b(?:over|above|more|older|plus|greater|up$)\b")
_FILLERS = re.compile(r"\b(?:to|and|or|than|from)\b")
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6}


def band_order(labels: Sequence[str]) -> tuple[str, ...] | None:
    """The labels, lowest first. None unless all are bands of one unit, and no two stand at one place."""
    places, units = {}, set()
    for label in labels:
        text = label.strip().casefold()
        text = text if _BRACKETED_PAIR.fullmatch(text) else _THOUSANDS.sub("", text)
        found = _NUMBER.findall(text)
        if not 1 <= len(found) <= 2:
            return None
        numbers = [float(sign + digits) * _MULTIPLES[multiple] for sign, digits, multiple in found]
        if len(found) == 2 and not found[0][2] and numbers[0] * _MULTIPLES[found[1][2]] <= numbers[1]:
            numbers[0] *= _MULTIPLES[found[1][2]]  # In "10-20k", both are thousands.
        if numbers[0] > numbers[-1]:
            return None
        side = 0 if len(found) == 2 else bool(_ABOVE.search(text)) - bool(_BELOW.search(text))
        places[numbers[0], side, numbers[-1]] = label
        for known in (_NUMBER, _BELOW, _ABOVE, _FILLERS):
            text = known.sub(" ", text)
        units |= {word.removesuffix("s") for word in re.findall(r"[^\W\d]+", text)}
    if len(places) < len(labels) or len(units) > 1:
        return None
    return tuple(places[place] for place in sorted(places))
