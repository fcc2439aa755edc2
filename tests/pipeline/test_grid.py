import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rnsgp_pipe.pipeline.stages.grid import in_long_gap, neighbours, sightings


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 7), st.integers(1, 8))
def test_long_gaps_are_found_across_windows(present, window, longest):
    time = (np.cumsum(np.arange(len(present)) % 3 + 1) - 20) * 10**9
    y = np.where(present, 1.0, np.nan)
    near = neighbours(**sightings(time, y, window))
    for k, start in enumerate(range(0, len(y), window)):
        own = slice(start, start + window)
        times = np.arange(time[own][0], time[own][-1] + 1, 10**9 // 2)
        seen = np.concatenate([near["seen_before"][k : k + 1], time[own][present[own]], near["seen_after"][k : k + 1]])
        known = time[present] / 1e9
        widths = [min(known[known >= t], default=t) - max(known[known <= t], default=t) for t in times / 1e9]
        assert in_long_gap(times, seen, longest, longest).tolist() == [width > longest for width in widths]
