import json

import numpy as np

from structpop.analysis.shared.result import Result, Table


class Example(Result):
    def _summary(self):
        return {"values": {"a": np.float64("inf")}, "roots": np.array([1 + 2j]), "fine": np.bool_(True)}

    def _report(self):
        return [
            "<b>Title\x1b[2J",
            Table(["Name", "Value", "Units"], [["<i>", 0.123456789, ""], ["b", None, ""]]),
        ]

    def _contents(self):
        raise AssertionError("showing a result needs no Dataset")


def test_the_summary_is_json():
    assert json.dumps(Example().summary()) == '{"values": {"a": null}, "roots": [[1.0, 2.0]], "fine": true}'


def test_a_users_text_stays_text():
    assert str(Example()).splitlines() == [
        "<b>Title?[2J",
        "",
        "  Name      Value",
        "  <i>    0.123457",
        "  b             -",
    ]
    html = Example()._repr_html_()
    assert "&lt;i&gt;" in html
    assert "<b>" not in html
