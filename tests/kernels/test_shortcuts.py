"""Loops and tricks that only save time, against the plain NumPy that they stand for."""

import numpy as np
import pytest
from scipy import ndimage

from rnsgp_pipe.calibration import noise_level
from rnsgp_pipe.damage import extremes
from rnsgp_pipe.damage.fillers import patterns
from rnsgp_pipe.rhythm import cadence


@pytest.mark.parametrize(("samples", "lead"), [(1, 0), (300, 0), (333, 7)])
def test_the_sums_of_a_frame_are_those_of_its_octaves(samples, lead):
    rng = np.random.default_rng(samples)
    y = np.where(rng.random(samples) < 0.02, np.nan, rng.normal(size=samples))
    steps = np.where(rng.random(samples) < 0.02, 2.0, 1.0)
    is_uneven = np.append(False, np.diff(steps) != 0)
    top, below = np.reshape(noise_level.octaves(np.where(is_uneven, np.nan, y), lead), (2, -1, noise_level.FRAME))
    expected = np.sum([np.ones(top.shape), np.abs(top), top**2, below**2], axis=-1, where=~np.isnan(below))
    np.testing.assert_allclose(noise_level._frame_sums(steps, y, lead), expected, rtol=1e-12)


@pytest.mark.parametrize("frames", [1, 3, 40])
def test_the_spread_over_axes_follows_their_running_energy(frames):
    motion = np.random.default_rng(frames).normal(size=(3, 5 * frames)) * [[1.0], [0.5], [0.1]]
    energy = ndimage.uniform_filter1d(np.square(motion).reshape(3, frames, 5).sum(axis=-1), 15, axis=1)
    axes = energy.sum(axis=0) ** 2 / np.square(energy).sum(axis=0)
    chance, is_moving = cadence._spread_over_axes(motion, 5, 7)
    np.testing.assert_allclose(chance, cadence._CHANCE * (axes**-0.5 - 3**-0.5))
    np.testing.assert_array_equal(is_moving, energy > 0.01 * energy.max(axis=0))


@pytest.mark.parametrize("levels", [np.arange(-90, 90) / 255, np.geomspace(1, 9, 50), [-1e308, 0, 1e308], [0, 5e-324]])
def test_a_table_places_values_among_their_levels(levels):
    places = np.random.default_rng(0).integers(len(levels), size=5000)
    np.testing.assert_array_equal(extremes._places_among(np.array(levels), np.array(levels)[places]), places)


def test_the_smallest_size_above_a_floor_is_found_by_its_bits():
    sizes = np.float32([[0, 0.5, 3, np.nan, 2], [0, np.inf, 1e-30, 1, 0]])
    np.testing.assert_array_equal(patterns._smallest_above(sizes, np.float32([0.5, 0])), np.float32([2, 1e-30]))
