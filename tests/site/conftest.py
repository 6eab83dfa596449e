import pytest
from rigs import Documents


class Kept(Documents):
    """Stands in for a catalog, which costs seconds for each run that it takes in."""

    location = "here"

    def __call__(self, name, document):
        super().__call__(name, document)
        self.hook(name)

    def hook(self, name):
        pass

    def flush(self):
        pass

    def plans(self):
        return [doc["plan_name"] for name, doc in self if name == "start"]


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Work in an empty folder, and keep the documents that would go to a catalog."""
    documents = Kept()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("alpha_ilc_bluesky.catalog.open_catalog", lambda *_, **__: documents)
    return documents
