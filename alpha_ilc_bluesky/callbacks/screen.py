"""Put frames in a window cheaply.

Drawing holds the interpreter's lock, which slows the RunEngine. Redrawing a whole figure takes as long as
several steps; redrawing only the artists that change, over a saved background, takes less than one.
"""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist


class Screen:
    """Repaints some artists of one figure, on the GUI's thread, until it is released."""

    def __init__(self, canvas: Any, artists: Sequence[Artist]) -> None:
        self._canvas = canvas
        self._artists = sorted(artists, key=Artist.get_zorder) if canvas.supports_blit else []
        self._backgrounds: dict[Any, Any] = {}
        for artist in self._artists:
            artist.set_animated(True)
        self._connection = canvas.mpl_connect("draw_event", self._drawn)

    def paint(self) -> None:
        canvas = self._canvas
        if canvas.figure.stale or not self._backgrounds:
            canvas.draw()
            return
        for background in self._backgrounds.values():
            canvas.restore_region(background)
        self._draw_artists()
        canvas.update()

    def release(self) -> None:
        """Leave an ordinary figure behind."""
        self._canvas.mpl_disconnect(self._connection)
        for artist in self._artists:
            artist.set_animated(False)

    def _drawn(self, event: Any) -> None:
        if event.canvas is not self._canvas or self._canvas.is_saving():
            self._backgrounds = {}
            return
        axes: set[Any] = {artist.axes for artist in self._artists}
        self._backgrounds = {ax: self._canvas.copy_from_bbox(ax.bbox.padded(2)) for ax in axes}
        self._draw_artists()

    def _draw_artists(self) -> None:
        for artist in self._artists:
            self._canvas.figure.draw_artist(artist)
