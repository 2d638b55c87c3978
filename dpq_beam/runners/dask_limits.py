"""Refuses the graphs that Beam's Dask runner would run wrongly without a word.

It knows Create, ParDo, Flatten and GroupByKey, in the global window, with one leaf. It skips any other
primitive, and computes a side input again for each partition, which would draw noise again.
"""

import apache_beam as beam
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.transforms.userstate import is_stateful_dofn
from apache_beam.transforms.window import GlobalWindows

from dpq_beam.runners.beam_internals import executing_runner, run_hooks, runner_class

_REPLACED = (beam.Create, beam.GroupByKey, beam.Reshuffle, beam.Flatten)


def is_dask(pipeline: beam.Pipeline) -> bool:
    dask = runner_class("dask.dask_runner.DaskRunner")
    return dask is not None and isinstance(executing_runner(pipeline), dask)


def refuse_on_dask(what: str, fix: str) -> ValueError:
    return ValueError(f"Beam's Dask runner {what}, so the result would be silently wrong. {fix}")


def check_dask_graph(elements: beam.PCollection) -> None:
    """Checks the steps that there are when `elements` is about to be read, and all of them before the run."""
    pipeline = elements.pipeline
    if not is_dask(pipeline):
        return
    if not elements.is_bounded:
        raise refuse_on_dask("cannot run streams", "Use Prism, or another streaming runner.")
    pipeline.visit(_Check())
    run_hooks(pipeline).before.add(_check_finished)  # the steps that can repeat a draw are not there yet


def _check_finished(pipeline: beam.Pipeline) -> None:
    visitor = _Check()
    pipeline.visit(visitor)
    leaves = [output for output in visitor.produced if output not in visitor.consumed]
    if len(leaves) > 1:
        raise refuse_on_dask(
            f"runs only a pipeline's last branch, and {leaves[0].producer.full_label!r} ends another",
            "Flatten the branches into one, or run them as separate pipelines.",
        )


class _Check(PipelineVisitor):
    def __init__(self) -> None:
        self.produced: list[beam.PCollection] = []
        self.consumed: set[beam.PCollection] = set()
        self._depth = 0  # inside transforms that the runner replaces whole

    def enter_composite_transform(self, node: AppliedPTransform) -> None:
        if self._depth or type(node.transform) in _REPLACED:
            self._depth += 1

    def leave_composite_transform(self, node: AppliedPTransform) -> None:
        self._depth = max(self._depth - 1, 0)

    def visit_transform(self, node: AppliedPTransform) -> None:
        self.produced.extend(node.outputs.values())
        self.consumed.update(node.inputs)
        transform, step = node.transform, repr(node.full_label)
        if self._depth or type(transform) in _REPLACED:
            return
        if isinstance(transform, beam.WindowInto):
            if type(transform.windowing.windowfn) is not GlobalWindows:
                raise refuse_on_dask(
                    f"drops the windows of {step}",
                    "Put the window in the key, or use `dpq quantiles --window`.",
                )
        elif type(transform) is not beam.ParDo:
            raise refuse_on_dask(f"skips {step}", "Start from beam.Create or dpq.ReadFiles, and use ParDo.")
        elif node.side_inputs:
            raise refuse_on_dask(
                f"computes the side input of {step} many times",
                "Pass it as an argument. Beam's file sinks have side inputs: instead, group the releases "
                "under one key and write them in a last step.",
            )
        elif transform.output_tags or len(node.outputs) > 1:
            raise refuse_on_dask(f"mixes the tagged outputs of {step}", "Use beam.Filter instead.")
        elif is_stateful_dofn(transform.fn):
            raise refuse_on_dask(f"has no state for {step}", "Use GroupByKey instead.")
