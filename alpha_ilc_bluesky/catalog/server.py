"""A catalog on a facility's Tiled server."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

import httpx2
from platformdirs import user_state_path

from ..runs import CatalogError, cause, explained
from . import listing
from .query import Entry, Query
from .store import SPEC, Store, require_writable

_TIMEOUT = 10.0


class Server(Store):
    """A container on a Tiled server. The API key stays in memory, and travels only in a header."""

    def __init__(self, url: str, *, api_key: str | None, journal: Any, create: bool) -> None:
        self.location, self._node, key_in_url = _split(url)
        self._key = (api_key or key_in_url or os.environ.get("TILED_API_KEY", "")).strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise CatalogError("The API key holds characters that no Tiled key has. Copy it again.")
        self._check()
        # One folder a server, so that a waiting run is never delivered to another.
        parent = user_state_path("alpha-ilc") / "journal" if journal is None else Path(journal).expanduser()
        self.journals = parent.absolute() / hashlib.sha256(self._node.encode()).hexdigest()[:16]
        self.lock_file, self.outcomes = map(self.journals.with_suffix, (".lock", ".outcomes"))
        if create:
            with explained(f"Cannot keep the journal in {self.journals}"):
                require_writable(self.journals)

    def _check(self) -> None:
        """Ask once for the container. Tiled's client would retry for most of a minute."""
        headers = {"Authorization": f"Apikey {self._key}"} if self._key else {}
        try:
            response = httpx2.get(self._node, headers=headers, timeout=_TIMEOUT, follow_redirects=True)
        except (httpx2.HTTPError, httpx2.InvalidURL) as error:
            raise CatalogError(f"Cannot reach the Tiled server at {self.location}: {cause(error)}.") from None
        if response.status_code in (401, 403):
            problem = "refused the API key" if self._key else "needs an API key"
            raise CatalogError(
                f"The Tiled server at {self.location} {problem}. Pass api_key, or set TILED_API_KEY."
            )
        if response.is_error or "json" not in response.headers.get("content-type", ""):
            raise CatalogError(f"There is no Tiled catalog at {self.location} (HTTP {response.status_code}).")

    def connect(self, *, for_user: bool = False) -> Any:
        """Return a client of the container, or fail at once if the server is away."""
        self._check()
        if self._client is None:
            self.say(f"Connecting to {self.location}")
            from bluesky_tiled_plugins import CatalogOfBlueskyRuns
            from tiled.client import from_uri

            node = from_uri(self._node, api_key=self._key or None)
            # Without this spec, db[-1] fails and searches match nothing. It is needed on our side only.
            node.item["attributes"]["specs"].insert(0, SPEC)
            self._client = CatalogOfBlueskyRuns(
                node.context, item=node.item, structure_clients=node.structure_clients
            )
        return self._client.v3

    def entries(self, query: Query) -> Iterator[Entry]:
        return listing.entries(self.connect(), query)

    @contextmanager
    def storing(self, uid: str, journal: Path) -> Iterator[None]:
        yield
        journal.unlink()


def _split(url: str) -> tuple[str, str, str]:
    """Return the URL without its query, the URL of its container's metadata, and any key in the query."""
    try:
        parts = urlsplit(url)
    except ValueError:
        raise CatalogError("The catalog's URL is malformed.") from None
    if parts.scheme not in ("http", "https"):
        raise CatalogError(f"A catalog's URL starts with http:// or https://, not {parts.scheme}://.")
    if "@" in parts.netloc:
        raise CatalogError("Leave credentials out of the catalog's URL: pass api_key, or set TILED_API_KEY.")
    location = f"{parts.scheme}://{parts.netloc}{parts.path}".rstrip("/")
    root, _, container = location.partition("/api/v1/metadata")
    root = root.removesuffix("/api/v1").removesuffix("/api")
    key = parse_qs(parts.query).get("api_key", [""])[0]
    return location, f"{root}/api/v1/metadata/{container.strip('/')}", key
