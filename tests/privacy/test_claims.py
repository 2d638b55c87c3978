"""The table in `docs/privacy.md` must lead an auditor to things that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_file_and_test_that_a_claim_names_exists():
    table = (ROOT / "docs" / "privacy.md").read_text(encoding="utf-8").split("| Claim | Code | Test |")[1]
    modules, tests = re.findall(r"`([\w/]+\.py)`", table), re.findall(r"`([\w/]+\.py)::(\w+)`", table)
    assert modules
    assert tests
    assert [path for path in modules if not (ROOT / "dpq_beam" / path).exists()] == []
    for path, name in tests:
        assert f"def {name}(" in (ROOT / "tests" / path).read_text(encoding="utf-8"), f"{path}::{name}"
