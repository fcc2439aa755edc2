"""How a recording is cut into windows."""

from dataclasses import dataclass

from rnsgp_pipe.models import checks

# How many times the usual overlap a window gets on its second try.
_WIDENING = 4


@dataclass(frozen=True)
class Windows:
    """Cores of `window` samples tile the recording; each is solved with `overlap` more samples on either side."""

    window: int = 4096
    overlap: int = 128

    def __post_init__(self) -> None:
        checks.count(self, "window", at_least=1)
        checks.count(self, "overlap", at_least=0)

    @classmethod
    def given(cls, window: int | None, overlap: int | None) -> "Windows":
        """The plan with the defaults in place of None."""
        return cls(cls.window if window is None else window, cls.overlap if overlap is None else overlap)

    @property
    def wide_overlap(self) -> int:
        """The overlap with which a window is solved again when it disagrees with a neighbour."""
        return _WIDENING * self.overlap

    def count(self, samples: int) -> int:
        """The number of windows in a recording of so many samples. The last may be short."""
        return -(-samples // self.window)
