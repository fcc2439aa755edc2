"""Find the rails of a sensor whose three axes were rotated after they had saturated.

A sensor's range is a cube. A rotation tilts its faces, so that no axis shows a rail, but the saturated samples still
lie in a plane: at the full scale's distance from the origin, with no sample beyond it and few just inside it.

A rail is the value at which a sensor saturates. `ranges` are the full scales that the sensor may have. A table of faces
has a row for each: three numbers of its unit normal, and its level, which is its distance from the origin.
"""

import numpy as np

from rnsgp_pipe.damage.full_scale import range_near
from rnsgp_pipe.models import Floats

# So many of the samples that lie furthest from the origin are kept.
_KEPT = 512
# Gain and offset move a face by up to this share of the full scale.
_MOVED = 0.03
# A face is this thick, as a share of the full scale, which allows for rounding to three or four digits.
_THICKNESS = 1e-3
# A face needs at least this many samples, since any three lie in a plane, and a smooth crest of a few more nearly does.
_FEWEST_IN_FACE = 10
# A face holds this many times the samples of a layer twice as thick beneath it. A smooth crest holds at most 1.4 times.
_CROWDING = 4.0
# A face's samples spread this many thicknesses in both of its directions, unlike the noise around a steady value.
_LEAST_SPREAD = 5.0
# Two faces whose normals have a larger cosine than this are the same one.
_SAME_FACE = 0.9
# A face affects an axis only if the component of its unit normal along that axis is at least this large.
LEAST_SHARE = 0.1


def furthest_samples(samples: Floats, ranges: Floats) -> Floats:
    """Return up to `_KEPT` samples that are far enough from the origin to lie on a face, furthest first.

    `samples` is on (axis, time), and `ranges` is ascending. Applying this function to the joined results of several
    pieces gives the result for the whole recording.
    """
    squares = np.einsum("at,at->t", samples, samples)
    far = np.flatnonzero(squares >= ((1 - _MOVED) * ranges[0]) ** 2)
    if len(far) > _KEPT:
        far = far[squares[far] >= np.partition(squares[far], -_KEPT)[-_KEPT]]
    order = np.lexsort((*samples[:, far], -squares[far]))
    return samples[:, far[order[:_KEPT]]]


def tilted_faces(furthest: Floats, ranges: Floats) -> Floats:
    """Find the faces on which the `furthest` samples (axis, sample) saturate, and return them as a table of faces."""
    points = np.unique(furthest.T, axis=0)
    faces = np.empty((0, 4))
    if len(points) < _FEWEST_IN_FACE:
        return faces
    from scipy.spatial import ConvexHull, QhullError

    try:
        # The origin gives the hull a volume even if all the samples lie on one face.
        planes = ConvexHull(np.vstack([points, np.zeros(3)])).equations
    except QhullError:
        return faces
    normals, levels = planes[:, :3], -planes[:, 3]
    depths = levels[:, None] - normals @ points.T
    is_in_face = depths <= _THICKNESS * levels[:, None]
    in_face = is_in_face.sum(axis=1)
    # Count the samples in a layer twice as thick as the face, which ends three thicknesses deep.
    beneath = (depths <= 3 * _THICKNESS * levels[:, None]).sum(axis=1) - in_face
    crowded = np.flatnonzero(in_face >= _FEWEST_IN_FACE + _CROWDING * beneath)
    for plane in crowded[np.argsort(-in_face[crowded], kind="stable")]:
        is_at_a_range = range_near(levels[plane], ranges, inside=_MOVED, outside=_MOVED) is not None
        is_new = not (faces[:, :3] @ normals[plane] > _SAME_FACE).any()
        if not (is_at_a_range and is_new):
            continue
        face_points = points[is_in_face[plane]]
        thickness = _THICKNESS * levels[plane]
        # The direction in which the samples spread least is the normal, and the other two lie in the face.
        variances, directions = np.linalg.eigh(np.cov(face_points.T))
        if variances[1] >= (_LEAST_SPREAD * thickness) ** 2:
            normal = directions[:, 0] * np.sign(directions[:, 0] @ normals[plane])
            level = np.mean(face_points @ normal) - thickness
            faces = np.vstack([faces, [*normal, level]])
    return faces


def side_beyond_faces(samples: Floats, faces: Floats, axis: int) -> np.ndarray:
    """Return 1 where saturation made `axis` read too low, −1 where too high, and 0 elsewhere.

    `samples` is on (axis, time). The part that was cut off points along the face's normal. For a sample on several
    faces, the sum of their normals decides.
    """
    is_on_face = faces[:, :3] @ samples >= faces[:, 3:]
    return np.sign(faces[:, axis] @ is_on_face).astype(np.int8)
