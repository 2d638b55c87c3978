"""The optional packages."""

from importlib.util import find_spec

from dpq_beam.io.errors import UsageError


def require_extra(extra: str, module: str, feature: str) -> None:
    if find_spec(module) is None:
        raise UsageError(f'{feature} needs the {extra} extra. In the checkout, run: pip install ".[{extra}]"')
