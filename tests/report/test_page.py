from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, Response
from alpha_ilc_bluesky.core.drive import Hysteresis, ShearModel
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import plot_hysteresis, run_of, write_report

MARKUP = '</td><script>alert("$x$")</script><b>{{ 7 * 7 }} µ'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


def test_the_page_is_whole_and_users_text_stays_text(ran, learned, tmp_path):
    driver, sensor = simulated_rig(name="<b>")
    sensor.inject("fringe_jump", after=1)
    run = ran(learn_waveforms(driver, sensor, [30] * 3, AlphaILC(ACTUATOR), md={"<b>": MARKUP}))
    page = Page(write_report([run, learned([30], sensor_scale=-1)], tmp_path / "a.html"))
    assert MARKUP in page.text and "<b>" in page.text
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    pictures = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(pictures) == 11 and all(p["src"].startswith("data:image/png") for p in pictures)
    text = "".join(page.text)
    assert text.index("Ripple before") < text.index("Harmonics") < text.index("lost a fringe")


def test_only_a_report_is_replaced_unasked(learned, tmp_path):
    run, path = learned([30], sensor_scale=-1), tmp_path / "a.html"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        write_report(run, path)
    assert path.read_text() == "mine"
    write_report(run, path, overwrite=True)
    other = learned([30], sensor_scale=-1)
    assert other.uid in write_report(other, path).read_text("utf-8")


@pytest.mark.parametrize("problem", ["", "it fits badly"])
def test_the_page_gives_the_hysteresis_model_and_its_misfit(tmp_path, problem):
    """One play operator of half-width r and weight w opens a loop that is 2·r·w of the stroke wide."""
    shear = ShearModel(2e-6, swing=160, plays=((0, 0.7), (0.2, 0.3)), misfit=1.4e-9, linear_misfit=88e-9)
    learner = AdaptiveILC(ACTUATOR)
    learner.hysteresis = Hysteresis((shear, shear), problem)
    text = " ".join(Page(write_report(learner, tmp_path / "a.html")).text)
    assert "2.000 12.0 0.00 1.40 88.0" in text and "hysteresis.shears" not in text
    assert ("do not use this model: it fits badly" in text) == bool(problem) != ("play through" in text)
    volts, loop = plot_hysteresis(run_of(learner), ax=Figure().subplots()).lines[0].get_data()
    assert np.ptp(loop[np.abs(volts) < 1e-9]) == pytest.approx(2 * 0.2 * 0.3 * 2000)


def test_a_response_that_runs_share_is_drawn_once(tmp_path):
    def run(hertz, slope):
        return run_of(AdaptiveILC(Actuator(1e-8, slope, response=Response.from_modes([(hertz, 0.02, 1)]))))

    page = Page(write_report([run(400, 3e-7), run(400, 2e-7), run(700, 3e-7)], tmp_path / "a.html"))
    assert [attributes.get("alt") for _, attributes in page.tags].count("Response of the stage") == 2
