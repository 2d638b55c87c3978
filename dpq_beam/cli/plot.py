"""`--plot`: the figure of `plot_quantiles`, as a file."""

import pyarrow as pa

from dpq_beam.cli.extras import require_extra
from dpq_beam.io.errors import UsageError, quoted
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.figure import picture_of, plot_quantiles
from dpq_beam.report.result_table import notes_of

_FORMATS = ("png", "svg", "pdf")


def check_plot(path: str) -> str:
    """The format to draw in."""
    kind = path.rpartition(".")[2].lower()
    if kind not in _FORMATS:
        raise UsageError(f"--plot must end with .png, .svg or .pdf, unlike {quoted(path, 300)}.")
    require_extra("plot", "matplotlib", "--plot")
    return kind


def draw(plan: Plan, table: pa.Table, kind: str) -> bytes:
    return picture_of(plot_quantiles(table.replace_schema_metadata(notes_of(plan))), kind)
