"""A report's queries: each value column, by each grouping of the key. They share one budget."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

from dpq_beam.privacy.domain import names
from dpq_beam.sketch.exact import exact

# The places of some of the key's parts, in increasing order. The grand total has none.
Grouping = tuple[int, ...]

MOST_QUERIES = 256
# By default, a grouping gets this many times the share of one with a part fewer.
_FINER = 4
_REPORT_OPTIONS = ("totals", "groupings", "grouping_shares")
_COLUMN_OPTIONS = ("bounds", "resolution", "significant_digits", "bins")


def is_report(options: Mapping[str, Any]) -> bool:
    totals = options.get("totals")
    if totals is not None and not isinstance(totals, bool):
        raise TypeError(f"totals must be True or False, not {totals!r}. To list them, use groupings.")
    listed = options.get("groupings") is not None or options.get("grouping_shares") is not None
    return bool(totals) or listed or isinstance(options.get("value"), list | tuple)


def options_by_column(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each value, the options of a job that would release it alone, by the whole key."""
    given = options.get("value")
    values = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, list | tuple) and not (
        all(isinstance(value, str) for value in values) and 0 < len(set(values)) == len(values)
    ):
        raise ValueError(f"Several values must be the names of different fields, not {given!r}.")
    mappings = {name: options[name] for name in _COLUMN_OPTIONS if isinstance(options.get(name), Mapping)}
    for name, mapping in mappings.items():
        if unknown := [value for value in mapping if value not in values]:
            raise ValueError(f"{name} is given for {unknown[0]!r}, which is not among the values, {values}.")
    shared = {name: option for name, option in options.items() if name not in _REPORT_OPTIONS}
    return [
        shared | {"value": value} | {name: mapping.get(value) for name, mapping in mappings.items()}
        for value in values
    ]


def shares_by_grouping(
    options: Mapping[str, Any], key: Sequence[Any], columns: int
) -> dict[Grouping, Fraction]:
    """Each grouping's share of a column's budget. Finer groupings have less data in each key."""
    listed, shares, places = options.get("groupings"), options.get("grouping_shares"), range(len(key))
    if (options.get("totals") or listed is not None) and not key:
        raise ValueError("totals and groupings are coarser groupings of a key, so name its fields as key.")
    if options.get("totals") and listed is not None:
        raise ValueError("Give totals, for every grouping, or groupings, to list them. Remove one.")
    if listed is not None and (isinstance(listed, str) or not isinstance(listed, Sequence) or not listed):
        raise TypeError(
            f"groupings must be a list of lists of the key's fields, such as [['a'], []], not {listed!r}."
        )
    count = columns * (2 ** len(key) if options.get("totals") else len(listed or [()]))
    if count > MOST_QUERIES:
        raise ValueError(
            f"These values and groupings make {count:,} queries, and the limit is {MOST_QUERIES}. Ask "
            "for fewer."
        )
    if listed is not None:
        groupings = [_grouping(fields, key) for fields in listed]
    else:
        sizes = range(len(key), -1, -1) if options.get("totals") else [len(key)]
        groupings = [grouping for size in sizes for grouping in combinations(places, size)]
    if len(set(groupings)) < len(groupings):
        raise ValueError(
            "groupings lists the same fields twice, which would spend the budget twice. Remove one."
        )
    weights = [Fraction(_FINER ** len(grouping)) for grouping in groupings]
    if shares is not None:
        weights = [exact("A share", share) for share in shares] if isinstance(shares, Sequence) else []
        if len(weights) != len(groupings) or min(weights) * 10**6 <= max(weights):
            raise ValueError(
                f"grouping_shares must have a number above 0 for each of the {len(groupings)} "
                "groupings, in their order."
            )
    return {grouping: weight / sum(weights) for grouping, weight in zip(groupings, weights, strict=True)}


def _grouping(fields: Any, key: Sequence[Any]) -> Grouping:
    fields = list(fields) if isinstance(fields, list | tuple) else [fields]
    if unknown := [field for field in fields if field not in key]:
        raise ValueError(
            f"A grouping names {unknown[0]!r}, which is not a field of the key, {list(key)}. Add it "
            "to the key."
        )
    return tuple(sorted({key.index(field) for field in fields}))


def coarser_options(
    options: Mapping[str, Any], key: Sequence[Any], public: Sequence[bytes] | None, grouping: Grouping
) -> dict[str, Any]:
    """The options of a job that would release one grouping alone."""
    if len(grouping) == len(key):
        return dict(options)
    if not grouping:
        return {**options, "key": None, "public_partitions": None}
    keys = [[parts[place] for place in grouping] for parts in map(names.decode, public)] if public else None
    return {**options, "key": [key[place] for place in grouping], "public_partitions": keys}


def whole_key(key: bytes, grouping: Grouping, parts: int, *, composite: bool) -> bytes:
    """A grouping's key, encoded with all the key's parts. Those that are rolled up decode to None."""
    if not composite:
        return key or names.ROLLED_UP
    known = dict(zip(grouping, names.parts_of(key), strict=True))
    return names.of_parts([known.get(place, names.ROLLED_UP) for place in range(parts)])
