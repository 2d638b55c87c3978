"""What is published. Nothing here holds an exact count, minimum, maximum or size of private data."""

from dataclasses import dataclass
from typing import Any

from dpq_beam.privacy.options import Neighbours


@dataclass(frozen=True)
class Guarantee:
    """The whole job is (`epsilon`, `delta`)-differentially private for `privacy_unit`, over `scope`.

    `public` names what it does not hide. `weighting` says how people count in the quantiles, if not by row.
    """

    epsilon: float
    delta: float
    privacy_unit: str
    neighbours: Neighbours
    scope: str
    public: tuple[str, ...] = ()
    weighting: str = ""

    def __str__(self) -> str:
        change = "replacing the values of" if self.neighbours == "replace" else "adding or removing"
        public = f" Taken to be public: {'; '.join(self.public)}." if self.public else ""
        return (
            f"Differentially private at epsilon={self.epsilon:g}, delta={self.delta:g}, for {change} "
            f"{self.privacy_unit}, {self.scope}.{public} {self.weighting}"
        ).rstrip()


@dataclass(frozen=True)
class Estimate:
    """One private quantile.

    19 times in 20, `value` is within `tolerance` of a true quantile between `quantile − rank_error` and
    `quantile + rank_error` of the values left after clamping and bounding. It is `supported` when that
    range reaches neither 0 nor 1; if not, `value` can be anything on the grid. Where no count was bought
    (`count_share=0`), `rank_error` and `supported` are None.

    The adaptive method also gives a range: 19 times in 20, the true quantile is from `lower` to `upper`.
    An end is None if the data cannot fix it, or if it lies at a bound. Other methods leave both None.
    """

    quantile: float
    value: Any
    rank_error: float | None
    tolerance: Any
    supported: bool | None
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True)
class Release:
    """One partition's private quantiles. `release[0.9]` is the `Estimate` of that quantile.

    `checkpoint` numbers the releases of a continual job, and is None elsewhere. `column` names the value, in
    a job that lists several.
    """

    estimates: tuple[Estimate, ...]
    noisy_count: int | None
    guarantee: Guarantee
    checkpoint: int | None = None
    column: str | None = None

    # Without this, `__getitem__` would make it look like a sequence of quantiles 0, 1, 2…
    __iter__ = None

    @property
    def values(self) -> tuple[Any, ...]:
        """The estimates' values in the order asked for, unsupported ones included."""
        return tuple(estimate.value for estimate in self.estimates)

    def __getitem__(self, quantile: float) -> Estimate:
        for estimate in self.estimates:
            if estimate.quantile == float(str(quantile)):
                return estimate
        released = [estimate.quantile for estimate in self.estimates]
        raise KeyError(f"Quantile {quantile} was not released. These were: {released}.")
