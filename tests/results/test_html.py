from xml.etree import ElementTree

import torchfit
from torchfit.results.html import to_html
from torchfit.results.report import Report, Row

NAME = """</th><b id="x">$a_1$ &amp; 'q' +/- \\"""


def test_all_text_stays_text():
    page = ElementTree.fromstring(to_html(Report([NAME, NAME], [Row(NAME, "<1>", NAME)], [NAME])))
    assert list(page.itertext()) == [
        NAME,
        NAME,
        "parameter",
        "value",
        "note",
        NAME,
        "<1>",
        NAME,
        NAME,
    ]
    assert {"tex2jax_ignore", "mathjax_ignore"} <= set(page.get("class").split())


def test_a_result_is_a_table():
    model = torchfit.Model(lambda x, **p: p[NAME] + 0 * x, **{NAME: 0.0})
    result = torchfit.fit(model, torchfit.Data([1, 2, 3, 4], [1, 2, 3, 4], 1.0))
    page = ElementTree.fromstring(result._repr_html_())
    assert [cell.text for cell in page.find("table/tbody/tr")] == [NAME, "2.50 ± 0.50", None]
    assert page.find("div/strong").text.startswith("Converged")
