import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from matplotlib import pyplot

import jaxnmix as nm


class Page(HTMLParser):
    def __init__(self, fit, folder, **options):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        nm.report(fit, folder / "report.html", **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}\n"


def test_a_report_is_whole_and_keeps_labels_as_text(labelled, awkward, tmp_path):
    figures, test = pyplot.get_fignums(), labelled.goodness_of_fit(3, seed=1)
    page = Page(labelled, tmp_path, title=awkward, goodness_of_fit=test)
    assert pyplot.get_fignums() == figures
    assert not page.tags & {"script", "b", "link"}
    total = labelled.abundance()["estimate"].iloc[-1]
    for part in (
        f"{awkward}2023",
        f"{total:.1f}",
        f"{labelled.aic:.2f}",
        "c-hat",
        "Does the model fit?",
    ):
        assert part in page.text
    assert "could not be computed" not in page.text
    assert len(page.links) == 10
    pictures = [link.removeprefix("data:image/svg+xml;base64,") for link in page.links]
    drawings = [ElementTree.fromstring(base64.b64decode(one, validate=True)) for one in pictures]
    assert any(awkward in drawing.itertext() for drawing in drawings)


def test_warnings_come_first_and_a_failed_section_spares_the_rest(truncated, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise nm.InputError("Too large.")

    monkeypatch.setattr(nm.Fit, "residuals", refuse)
    with pytest.warns(nm.TruncationWarning, match="cuts short the posterior"):
        text = Page(truncated, tmp_path).text
    for warning in (*truncated.warnings, "cuts short the posterior"):
        assert text.index(warning) < text.index("Estimates")
    assert "This could not be computed. Too large." in text
