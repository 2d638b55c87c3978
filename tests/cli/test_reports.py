"""A whole report from the command. At this epsilon answers are exact."""

import json
from pathlib import Path

JOB = "in.csv --privacy-unit who --key shop,day --per-unit sum -q 0.5 --epsilon 1e12 --delta 1e-9"


def write_sales():
    lines = [
        f"{who},{shop},mon,{spend},{'' if shop == 'b' else 1}"
        for who in "pqr"
        for shop, spend in ("a1", "a2", "b4")
    ]
    Path("in.csv").write_text("\n".join(["who,shop,day,spend,items", *lines, ""]))


def test_values_groupings_and_their_record(dpq_command):
    write_sales()
    line = f"quantiles {JOB} --values spend,items --grouping shop --grouping= --grouping-shares 3,1"
    rows = dpq_command(f"{line} --column-bounds items 0 1 --column-resolution items 1").rows
    assert [(row["shop"], row["day"], row["column"], float(row["value"])) for row in rows] == [
        ("a", "", "spend", 3),
        ("a", "", "items", 1),
        ("b", "", "spend", 4),
        ("", "", "spend", 7),
        ("", "", "items", 1),
    ]
    assert dpq_command(f"{line} -o out.csv").code == 0
    queries = json.loads(Path("out.csv.privacy.json").read_text())["settled"]["queries"]
    assert [query["share"] for query in queries] == [3 / 8, 3 / 8, 1 / 8, 1 / 8]


def test_totals_on_the_screen_and_in_the_plan(dpq_command):
    write_sales()
    shown = dpq_command(f"quantiles {JOB} --value spend --totals --output-format table").out
    assert shown.splitlines()[-1].split()[:3] == ["(all)", "(all)", "7"]
    assert "64.0% for the quantiles by shop, day" in dpq_command(f"plan {JOB} --value spend --totals").out


def test_value_and_values_together_are_refused(dpq_command):
    done = dpq_command(f"quantiles {JOB} --value spend --values spend,items")
    assert (done.code, "not both" in done.err) == (2, True)
