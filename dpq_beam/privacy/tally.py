"""Exact counts of what became of the rows. They are the operator's, and never part of a release."""

from collections import Counter

_FATES = {
    "missing_time": "dropped for having no time",
    "late": "dropped as too late",
    "early": "dropped as dated over a day ahead",
    "missing_value": "dropped for having no value",
    "missing_unit": "dropped for having no privacy unit",
    "missing_key": "dropped for having no key",
    "key_not_public": "dropped as their key is not public",
    "window_not_public": "dropped as their window is not public",
    "clamped": "clamped to the bounds",
    "over_cap": "dropped by the caps on a unit",
}


class Tally(Counter[str]):
    """Rows by what happened to them, such as `read` or `clamped`. **Not private.**

    A tally travels beside the rows as an element of its own, because some runners have no metrics.
    """

    def summary(self) -> str:
        """A line for the operator's log."""
        total = self["read"] + self["late"] + self["early"] + self["missing_time"]
        parts = [f"{total:,} rows read"] if total or not any(self[fate] for fate in _FATES) else []
        for fate, words in _FATES.items():
            if self[fate]:
                share = f" ({self[fate] / total:.1%})" if total else ""
                parts.append(f"{self[fate]:,}{share} {words}")
        return f"For the operator, not private: {'; '.join(parts)}."
