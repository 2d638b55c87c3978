"""Charges a ledger each time that a pipeline is run. Building a pipeline costs nothing."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.privacy.job.plan import Plan
from dpq_beam.runners.beam_internals import run_hooks
from dpq_beam.stores.charging import charge_for
from dpq_beam.stores.ledger import Ledger
from dpq_beam.stores.refusals import StoreError

# With one of these, `run` only saves the graph, which can then be launched any number of times.
_SAVING_OPTIONS = ("template_location", "output_executable_path")


class _GateFn(beam.DoFn):
    """Lets answers through only in a copy of the graph that was made during a paid run."""

    is_paid = False

    def process(self, element: Any) -> Iterator[Any]:
        if not self.is_paid:
            raise StoreError(
                "This pipeline was started without its own run(), so its ledger was not charged, and nothing "
                "is released. Use `with beam.Pipeline() as pipeline`, or call pipeline.run()."
            )
        yield element


class _Debt(NamedTuple):
    ledger: Ledger
    plan: Plan
    source: str
    gate: _GateFn


@dataclass
class _PayingRun:
    """Stands in for a pipeline's `run`. It charges for all of the pipeline's transforms, or for none."""

    run: Callable[..., Any]
    options: PipelineOptions
    debts: list[_Debt] = field(default_factory=list)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        given = self.options.get_all_options()
        for name in filter(given.get, _SAVING_OPTIONS):
            raise StoreError(
                f"A ledger cannot see when a saved pipeline is launched. Remove {name} or ledger."
            )
        with ExitStack() as reserved:
            for debt in self.debts:
                reserved.enter_context(
                    debt.ledger.reserving(charge_for(debt.plan, debt.source), (StoreError,))
                )
        try:
            self._set_gates(is_paid=True)
            return self.run(*arguments, **keywords)
        finally:
            self._set_gates(is_paid=False)

    def _set_gates(self, *, is_paid: bool) -> None:
        for debt in self.debts:
            debt.gate.is_paid = is_paid


def paid_for(answers: beam.PCollection, plan: Plan, source: str) -> beam.PCollection:
    """The same collection, which no run can read unless the plan's ledger, if it has one, was charged."""
    if plan.settings.ledger is None:
        return answers
    ledger, pipeline = Ledger(plan.settings.ledger), answers.pipeline
    ledger.check(charge_for(plan, source))  # The refusal is then raised by the line that causes it.
    hooks = run_hooks(pipeline)
    if not isinstance(hooks.run, _PayingRun):  # It is innermost, so every other check comes first.
        hooks.run = _PayingRun(hooks.run, pipeline.options)
    gate = beam.ParDo(_GateFn())
    hooks.run.debts.append(_Debt(ledger, plan, source, gate.fn))  # ParDo keeps a copy of its function.
    return answers | "Ledger" >> gate.with_output_types(answers.element_type or Any)
