"""Points without cells: they have no gaps where they cover the domain, and a hole stays a gap."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from h2flow.mesh._readers._points import field_at

RNG = np.random.default_rng(0)


def grid(*lines):
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def even(count, low=0, high=1, dimension=2):
    return grid(*[np.linspace(low, high, count + 1)] * dimension)


def centres(count, low=0, high=1):
    half = (high - low) / count / 2
    return even(count - 1, low + half, high - half)


def smooth(points):
    return np.sin(points.sum(axis=1, keepdims=True)) + points[:, :1] ** 2


def sampled(points, places, **options):
    return field_at(points, smooth(points), points.shape[1], **options).at(places)


def bent(points):
    return points + np.sin(np.pi * points).prod(axis=1, keepdims=True) * [0.05, 0.1]


def apart(points, centre=0.5):
    return np.abs(points - centre).max(axis=1)


WALL = np.append(0, np.geomspace(1e-5, 1, 60))
COVERING = {
    "a refined box": np.vstack([even(16), even(24, 0.125, 0.875)]),
    "refined eightfold": np.vstack([even(16), even(32, 0.25, 0.5)]),
    "refined twice, at a corner": np.vstack([even(16), even(16, 0, 0.5), even(16, 0, 0.25)]),
    "refined but for a corner": np.vstack([even(16), even(32)[apart(even(32), 1) >= 0.25]]),
    "two blocks": np.vstack([even(16) * [0.5, 1], even(24) * [0.5, 1] + [0.5, 0]]),
    "staggered": np.vstack([even(16), centres(16)]),
    "stretched": grid(np.linspace(0, 1, 21), WALL),
    "stretched and curved": bent(grid(np.linspace(0, 1, 21), WALL)),
    "uneven lines": grid(*np.sort(np.c_[[0, 0], [1, 1], RNG.random((2, 60))])),
    "profiles": np.vstack([grid([x], np.linspace(0, 1, 90 + i)) for i, x in enumerate(WALL[44:])])
    / [1 - WALL[44], 1]
    - [WALL[44] / (1 - WALL[44]), 0],
    "scattered, with corners": np.vstack([RNG.random((3000, 2)), even(1)]),
    "scattered, with sides": np.vstack([RNG.random((1000, 2)), even(200)[apart(even(200)) == 0.5]]),
    "clustered": np.vstack([RNG.random((2000, 2)), RNG.normal(0.5, 0.01, (2000, 2)), even(1)]),
    "refined in space": np.vstack([even(8, dimension=3), even(8, 0.25, 0.75, 3)]),
}


@pytest.mark.parametrize("name", COVERING)
def test_points_that_cover_the_domain_have_no_gaps(name):
    points = COVERING[name]
    places = even(23) if points.shape[1] == 2 else even(5, dimension=3)
    np.testing.assert_allclose(sampled(points, places).values, smooth(places), atol=0.025)


SHAKEN = even(40) + RNG.uniform(-0.003, 0.003, (41**2, 2))
REFINED = np.vstack([even(20), even(40, 0.25, 0.75)])


@pytest.mark.parametrize(
    ("points", "radius"),
    [(even(40), 0.02), (SHAKEN, 0.09), (REFINED, 0.05), (RNG.uniform(-0.1, 1.1, (4000, 2)), 0.12)],
    ids=["grid", "shaken", "refined", "scattered"],
)
def test_a_hole_is_a_gap(points, radius):
    places = even(30, 0.05, 0.95)
    found = sampled(points[np.hypot(*(points - 0.5).T) > radius], places)
    is_gap, distances = np.isnan(found.values[:, 0]), np.hypot(*(places - 0.5).T)
    assert is_gap[distances < 0.5 * radius].all() and not is_gap[distances > radius + 0.05].any()


@pytest.mark.parametrize(("points", "half"), [(even(40), 0.04), (SHAKEN, 0.09)])
def test_a_band_without_points_is_not_bridged(points, half):
    places = even(30, 0.1, 0.9)
    is_outside = sampled(points[np.abs(points[:, 1] - 0.5) > half], places).is_outside
    distances = np.abs(places[:, 1] - 0.5)
    assert is_outside[distances < half].all() and not is_outside[distances > half + 0.02].any()


def test_vectors_that_were_left_out_of_a_grid_are_gaps():
    is_kept = np.random.default_rng(1).random(41**2) > 0.15
    np.testing.assert_array_equal(sampled(even(40)[is_kept], even(40)).is_missing, ~is_kept)


def test_nothing_is_extrapolated_beyond_the_points():
    assert sampled(SHAKEN, np.array([[1.015, 0.5], [0.3, -0.015]])).is_outside.all()


@pytest.mark.parametrize("cells", ["squares", "triangles", "stretched"])
def test_centres_reach_the_sides_of_their_cells_and_little_further(cells):
    corners = np.where(apart(even(40))[:, None] < 0.5, SHAKEN, even(40))
    points = {
        "squares": centres(20),
        "triangles": corners[Delaunay(corners).simplices].mean(axis=1),
        "stretched": grid(np.arange(0.025, 1, 0.05), (WALL[1:] + WALL[:-1]) / 2),
    }[cells]
    found = sampled(points, places := even(57), at_centres=True)
    np.testing.assert_allclose(found.values, smooth(places), atol=0.015)
    assert sampled(points, np.array([[1.2, 0.5], [0.5, -0.2]]), at_centres=True).is_outside.all()
