"""The report and the figures of a fit."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import latentneuro as ln
from latentneuro.plots.style import state_colours

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
NAME = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def trials():
    simulated = ln.datasets.ecog(8, 20, 4, n_states=2, n_factors=1).trials
    return simulated.replace(channels=[NAME, "$x^$", "=1+1", "c"], labels=["<b>$\\a$", "b"] * 4, unit="<i>")


@pytest.fixture(scope="module")
def result(trials):
    return ln.compare({NAME: ln.HMFA(2, 1)}, trials, ln.EM(max_iter=2), progress=False)


def test_the_report_is_whole_in_itself_and_keeps_names_as_text(result, trials, tmp_path):
    sweep = ln.sweep({NAME: ln.HMFA(2, 1)}, trials, ln.EM(max_iter=2), progress=False)
    for each in (result, sweep):
        ln.plots.write_report(tmp_path / "report.html", each, trials, note="<b>note</b>")
        page = Page(tmp_path / "report.html")
        assert not {"script", "b", "i", "link"} & {tag for tag, _ in page.tags}
        images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
        assert len(images) == 5
        assert all(source.startswith("data:image/png;base64,") for source in images)
        for text in (each.verdict, NAME, "<b>note</b>", "still improving", "max_iter", ln.__version__):
            assert text in page.text


def test_the_raster_is_sorted_by_reaction_time_and_shaded_by_confidence(result, trials):
    fit, given = result.best, plt.subplots()[1]
    ax = ln.plots.fits.raster(fit, trials, reaction_times=np.linspace(0.9, 0.2, 8), ax=given)
    path, probabilities = fit.states(trials)[-1], fit.state_probabilities(trials)[-1]
    ink = 1 - np.array([to_rgb(colour) for colour in state_colours(2)])[path]
    assert ax is given
    np.testing.assert_allclose(1 - ax.images[0].get_array()[0], ink * probabilities[range(20), path, None], atol=1e-9)
    assert (ax.get_xlabel(), ax.get_xlim()) == ("Time (s)", (0, 1))
    plt.close("all")
