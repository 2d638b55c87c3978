"""A job's arguments, checked once, so that the functions, the transforms and the command agree."""

from __future__ import annotations

import difflib
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, get_args

from dpq_beam.privacy.bounding.trimming import Caps
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.bounds import grid_and_bins, whole_number
from dpq_beam.privacy.domain.elements import Fields, one
from dpq_beam.privacy.domain.grid import Grid
from dpq_beam.privacy.domain.key_list import KeyList
from dpq_beam.privacy.domain.queries import (
    Grouping,
    coarser_options,
    is_report,
    options_by_column,
    shares_by_grouping,
)
from dpq_beam.privacy.domain.times import microseconds
from dpq_beam.privacy.options import (
    ALL_WINDOWS,
    EACH_ROW,
    EACH_WINDOW,
    Field,
    Marker,
    Method,
    Neighbours,
    Options,
    PerUnit,
)
from dpq_beam.sketch.exact import exact, exact_alpha, exact_quantile

_MOST_LOSSLESS_POINTS = 10**6
_DEFAULT_ALPHA = Fraction(1, 10**4)
# Where a cap is not given, this many keys of a unit, and values in each, are kept. It only bounds the memory.
GENEROUS_LIMIT = 256
# A call that sets one of these has chosen among the other methods.
_POINTWISE_OPTIONS = frozenset({"alpha", "exact_counts", "count_share", "selection_share"})
_CAPS = ("max_partitions_contributed", "max_contributions_per_partition", "max_windows_contributed")


class Query(NamedTuple):
    """One of a report's values, by one grouping.

    `settings` are those of a job that would release it alone.
    """

    column: int
    grouping: Grouping
    share: Fraction
    settings: Settings


@dataclass(frozen=True)
class Settings(Fields):
    """Build it with `Settings.checked`. `Plan` adds what depends on the input's windows."""

    quantiles: tuple[Fraction, ...]  # as asked for
    epsilon: Fraction
    delta: Fraction
    caps: Caps
    public_keys: tuple[bytes, ...] | None  # encoded; without a key, the one empty name
    public_windows: tuple[int, int] | Marker | None
    grid: Grid
    bins: tuple[int, ...] | None  # the grid points at which the user's bins start
    alpha: Fraction
    exact_counts: bool
    method: Method | None  # None leaves the choice to the plan
    neighbours: Neighbours
    count_share: Fraction
    selection_share: Fraction
    given: frozenset[str]  # the options that the call set
    per_unit: PerUnit | None
    ledger: str | None
    summary: str | None
    queries: tuple[Query, ...] = ()  # empty unless the job has several values or groupings

    def __post_init__(self) -> None:
        if self.may_adapt:
            return
        if self.method == "adaptive" or self.bins or self.summary:
            other = 'neighbours="replace"' if self.neighbours == "replace" else f'method="{self.method}"'
            clash = min(self.given & _POINTWISE_OPTIONS, default=other)
            option = "summary" if self.summary else "bins" if self.bins else None
            what = f"{option} is for the adaptive method, which" if option else "The adaptive method"
            raise ValueError(f"{what} does not go with {clash}. Remove one of them.")
        if self.caps.weighs_keys or self.caps.weighs_values:
            raise ValueError(
                "Only the adaptive method needs no caps, and this job cannot use it. Give "
                "max_contributions_per_partition, how many of a unit's values to keep for one key, and with "
                "a key max_partitions_contributed, how many of its keys to keep. Choose about what a typical "
                "unit has, without looking at the data."
            )

    @property
    def by_column(self) -> list[Settings]:
        """For each value, settings that have its grid."""
        return list({query.column: query.settings for query in self.queries}.values()) or [self]

    @property
    def may_adapt(self) -> bool:
        """Whether the options leave room for the adaptive method."""
        return (
            self.method in (None, "adaptive")
            and self.neighbours == "add_remove"
            and not self.given & _POINTWISE_OPTIONS
        )

    @property
    def hides_partitions(self) -> bool:
        """Whether to hide which partitions have rows. Under `replace` that is public, unless a share asks."""
        return self.neighbours != "replace" or ("selection_share" in self.given and self.selection_share > 0)

    @staticmethod
    def checked(quantiles: Any, options: Mapping[str, Any], *, keyed: bool) -> Settings:
        """Raises `ValueError` or `TypeError` for any argument that is wrong."""
        _refuse_unknown(options)
        asked = _quantiles(quantiles)
        if is_report(options):
            return _report(asked, options, keyed)
        return Settings._single(asked, options_by_column(options)[0], keyed)

    @staticmethod
    def _single(asked: tuple[Fraction, ...], options: Mapping[str, Any], keyed: bool) -> Settings:
        if "epsilon" not in options:
            raise TypeError("epsilon is required: it is the privacy budget, such as epsilon=1.0.")
        epsilon = exact("epsilon", options["epsilon"])
        if not Fraction(1, 10**9) <= epsilon <= 10**15:
            raise ValueError(
                f"epsilon must be above 0 (1e-9 to 1e15), such as 1.0, not {options['epsilon']}."
            )
        public_keys = _public_keys(options, keyed)
        if options.get("per_unit") == "count" and options.get("value") is None:
            options = {**options, "value": one}
        value, key, unit = _fields(options, keyed)
        method, exact_counts = _method(options)
        ledger, summary = _stores(options)
        grid, bins = grid_and_bins(*map(options.get, ("bounds", "resolution", "significant_digits", "bins")))
        alpha = Fraction(0) if grid.size <= _MOST_LOSSLESS_POINTS else _DEFAULT_ALPHA
        alpha = alpha if options.get("alpha") is None else exact_alpha(options["alpha"])
        if public_keys is None and alpha and not exact_counts:
            raise sketch_alone_refused()
        return Settings(
            quantiles=asked,
            epsilon=epsilon,
            delta=_share("delta", options.get("delta"), default=0),
            keyed=keyed,
            value=value,
            key=key,
            composite_key=isinstance(options.get("key"), tuple | list),
            unit=unit,
            values=(),
            ledger=ledger,
            summary=summary,
            per_unit=_per_unit(options, bool(unit), grid),
            caps=_caps(options, bool(unit), public_keys),
            public_keys=public_keys,
            public_windows=_public_windows(options.get("public_windows")),
            grid=grid,
            bins=bins,
            alpha=alpha,
            exact_counts=exact_counts,
            method=method or ("adaptive" if summary else None),
            neighbours=_choice("neighbours", options.get("neighbours", "add_remove"), Neighbours),
            count_share=_share("count_share", options.get("count_share"), default=0.05),
            selection_share=_share("selection_share", options.get("selection_share"), default=0.25),
            given=frozenset(name for name, option in options.items() if option is not None),
        )


def _report(asked: tuple[Fraction, ...], options: Mapping[str, Any], keyed: bool) -> Settings:
    """The settings of the whole key, with a grid whose types fit every column's answers."""
    if isinstance(options.get("public_partitions"), Iterator):  # Each column reads it.
        options = {**options, "public_partitions": list(options["public_partitions"])}
    columns = options_by_column(options)
    wholes = [Settings._single(asked, column, keyed) for column in columns]
    if len({(whole.grid.kind, whole.grid.wide) for whole in wholes}) > 1:
        raise ValueError(
            "No one column can hold these values' answers, which mix times with numbers, or 64-bit "
            "integers with "
            "other numbers. Release them in separate jobs."
        )
    widest = max(
        wholes, key=lambda whole: not whole.grid.whole or (whole.grid.kind != "number" and whole.grid.fine)
    )
    key, queries = widest.key, []
    for grouping, share in shares_by_grouping(options, key, len(columns)).items():
        for number, column in enumerate(columns):
            coarser = coarser_options(column, key, widest.public_keys, grouping)
            queries.append(
                Query(
                    number, grouping, share / len(columns), Settings._single(asked, coarser, bool(grouping))
                )
            )
    values = tuple(options["value"]) if isinstance(options.get("value"), list | tuple) else ()
    return replace(widest, value=wholes[0].value, values=values, queries=tuple(queries))


def _per_unit(options: Mapping[str, Any], has_units: bool, grid: Grid) -> PerUnit | None:
    if options.get("per_unit") is None:
        return None
    how = _choice("per_unit", options["per_unit"], PerUnit)
    if not has_units:
        raise ValueError("per_unit reduces each person's rows to one value, so name a field as privacy_unit.")
    if options.get("max_contributions_per_partition") is not None:
        raise ValueError("per_unit covers all of a unit's rows. Remove max_contributions_per_partition.")
    if grid.kind not in {"count": ("number",), "sum": ("number", "duration")}.get(how, (grid.kind,)):
        raise ValueError(f"A {how} cannot be a {grid.kind}. Give other bounds, or another per_unit.")
    return how


def sketch_alone_refused() -> ValueError:
    return ValueError(
        "With exact_counts=False and alpha above 0, a privacy unit pays for every partition's sketch, so the "
        "partitions must be counted in advance. Give public_partitions and public_windows=(start, end) where "
        "there are keys and windows, or remove exact_counts=False, or use alpha=0."
    )


def _refuse_unknown(options: Mapping[str, Any]) -> None:
    for name in options.keys() - Options.__annotations__.keys():
        close = difflib.get_close_matches(name, Options.__annotations__, n=1)
        raise TypeError(f"Unknown argument {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))


def _quantiles(quantiles: Any) -> tuple[Fraction, ...]:
    if isinstance(quantiles, numbers.Real):
        quantiles = [quantiles]
    if isinstance(quantiles, str) or not isinstance(quantiles, Iterable):
        raise TypeError(f"quantiles must be a list of numbers, such as [0.5, 0.99], not {quantiles!r}.")
    asked = tuple(map(exact_quantile, quantiles))
    if not asked:
        raise ValueError("quantiles is empty. Ask for at least one, such as [0.5].")
    if 0 in asked or 1 in asked:
        warnings.warn(
            "Quantiles 0 and 1, the minimum and the maximum, are one person's values: their estimates are "
            "never supported. Ask for 0.01 or 0.99 instead.",
            stacklevel=4,
        )
    return asked


def _share(name: str, given: Any, default: float) -> Fraction:
    share = exact(name, default if given is None else given)
    if not (share == 0 or Fraction(1, 10**100) <= share < 1):
        raise ValueError(f"{name} must be 0, or from 1e-100 to below 1, not {given}.")
    return share


def _choice(name: str, given: Any, choices: Any) -> Any:
    if not isinstance(given, str) or given not in get_args(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, get_args(choices)))}, not {given!r}.")
    return given


def _method(options: Mapping[str, Any]) -> tuple[Method | None, bool]:
    exact_counts = options.get("exact_counts", True)
    if not isinstance(exact_counts, bool):
        raise TypeError(f"exact_counts must be True or False, not {exact_counts!r}.")
    method = None if options.get("method") is None else _choice("method", options["method"], Method)
    if method not in (None, "exponential") and not exact_counts:
        raise ValueError(f"The {method} method reads only the exact counts. Remove exact_counts=False.")
    return method, exact_counts


def _stores(options: Mapping[str, Any]) -> tuple[str | None, str | None]:
    """The paths of the ledger and the summary."""
    paths = {name: options[name] for name in ("ledger", "summary") if options.get(name) is not None}
    for name, path in paths.items():
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"{name} must be the path of a file, not {path!r}.")
        paths[name] = os.fspath(path)
    if len(set(map(os.path.realpath, paths.values()))) < len(paths):
        raise ValueError("The summary would replace the ledger. Give it a path of its own.")
    return paths.get("ledger"), paths.get("summary")


def _field_list(name: str, given: Any) -> tuple[Field, ...]:
    fields = tuple(given) if isinstance(given, tuple | list) and name != "value" else (given,)
    if not fields or not all(isinstance(field, str) or callable(field) for field in fields):
        raise TypeError(f"{name} must be a field's name or a function of a record, not {given!r}.")
    return fields


def _fields(
    options: Mapping[str, Any], keyed: bool
) -> tuple[Field | None, tuple[Field, ...], tuple[Field, ...]]:
    value, key, unit = (options.get(name) for name in ("value", "key", "privacy_unit"))
    if key is not None and not keyed:
        raise TypeError("key is for quantiles by key. Use PerKey or private_quantiles_table, or remove key.")
    if value is None:
        if key is not None or unit not in (None, EACH_ROW):
            raise ValueError("Name the field that holds the numbers too, as value=...")
        return None, (), ()
    if unit is None:
        raise ValueError(
            "Say whom to protect: name the field that identifies a person as privacy_unit=..., or, if no "
            "person has more than one row, pass privacy_unit=dpq.EACH_ROW."
        )
    if keyed and key is None:
        raise ValueError("Name the field to group by, as key=..., or use Globally.")
    return (
        _field_list("value", value)[0],
        _field_list("key", key) if keyed else (),
        () if unit is EACH_ROW else _field_list("privacy_unit", unit),
    )


def _caps(options: Mapping[str, Any], has_units: bool, public_keys: tuple[bytes, ...] | None) -> Caps:
    keys, values, periods = (options.get(name) for name in _CAPS)
    if not has_units:
        for name in _CAPS:
            if options.get(name) is not None:
                raise ValueError(
                    f"{name} limits a privacy unit's rows, but here each row is a unit of its own. "
                    "Name a field as privacy_unit, or remove the cap."
                )
        return Caps()
    values = 1 if options.get("per_unit") else values
    if periods is not None and periods is not EACH_WINDOW:
        periods = whole_number(_CAPS[2], periods)
    most_keys = GENEROUS_LIMIT if keys is None else whole_number(_CAPS[0], keys)
    most_keys = min(most_keys, len(public_keys)) if public_keys else most_keys
    most_values = GENEROUS_LIMIT if values is None else whole_number(_CAPS[1], values)
    return Caps(most_keys, most_values, periods, keys is None and most_keys > 1, values is None)


def _public_keys(options: Mapping[str, Any], keyed: bool) -> tuple[bytes, ...] | None:
    given = options.get("public_partitions")
    if given is None:
        return None if keyed else (b"",)
    if not keyed:
        raise TypeError("public_partitions is for quantiles by key. Use PerKey, or remove it.")
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"public_partitions must be a list of keys, not {type(given).__name__}.")
    keys, fields = list(given), options.get("key")
    if isinstance(fields, tuple | list) and len(fields) == 1:
        keys = [key if isinstance(key, tuple | list) else (key,) for key in keys]
    encoded = set(map(names.encode, keys))
    if not keys or None in encoded:
        raise ValueError("public_partitions must list at least one key, and none that is None or NaN.")
    if isinstance(fields, tuple | list) and not all(
        isinstance(key, tuple | list) and len(key) == len(fields) for key in keys
    ):
        raise ValueError(
            f"key has {len(fields)} parts, so each of public_partitions must be a tuple of as many."
        )
    return KeyList(sorted(filter(None, encoded)))


def _public_windows(given: Any) -> tuple[int, int] | Marker | None:
    if given is None or given is ALL_WINDOWS:
        return given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"public_windows must be (start, end) or dpq.ALL_WINDOWS, not {given!r}.")
    start, end = (microseconds("An end of public_windows", time) for time in given)
    if start >= end:
        raise ValueError(f"public_windows must start before it ends, unlike {given}.")
    return start, end
