from html.parser import HTMLParser

import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import write_report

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
