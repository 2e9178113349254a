import itertools

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import expit

from speden_hpc.strain.crystal_maps import crystal_maps
from speden_hpc.strain.facets import facets_of, indexed

PLACES = np.moveaxis(np.indices((56, 56, 56)), 0, -1) - 27.5
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8])


def maps_of(depths, phase=0):
    return crystal_maps(
        ndimage.gaussian_filter(expit(4 * depths) * np.exp(1j * phase + 0j), 1.0),
        np.ones(3),
        TURN.apply([1, 1, 1]) / 4,
        0.5,
        0.5,
    )


def test_a_truncated_octahedron_has_its_fourteen_facets_with_their_names_and_areas():
    faces = np.r_[list(itertools.product((1, -1), repeat=3)), np.eye(3), -np.eye(3)]
    lengths = np.linalg.norm(faces, axis=1)
    heights = np.r_[np.full(8, 33), np.full(6, 22)]  # so that each edge is 11 √2 long
    crystal = maps_of(((heights - PLACES @ TURN.apply(faces).T) / lengths).min(-1))
    facets = indexed(facets_of(crystal), crystal.bragg_vector, None, None)
    assert sorted(facet.hkl for facet in facets) == sorted(map(tuple, faces.astype(int).tolist()))
    assert max(facet.off_degrees for facet in facets) < 1
    for facet in facets:
        area = 242 * (1 if 0 in facet.hkl else 1.5 * np.sqrt(3))
        assert 0.65 < facet.area / area < 1  # the rounded edges belong to none


def test_a_ball_has_no_facets():
    assert facets_of(maps_of(22 - np.linalg.norm(PLACES, axis=-1))) == []


def test_each_facet_has_the_strain_beneath_it():
    along = np.array(TURN.apply([1, 1, 1])) / np.sqrt(3)
    crystal = maps_of((16 - np.abs(PLACES)).min(-1), 1e-3 * (PLACES @ along) ** 2)
    for facet in facets_of(crystal):
        true = 2e-3 * 15 * (along @ facet.normal) / (2 * np.pi * np.sqrt(3) / 4)
        assert facet.strain == pytest.approx(true, abs=1.8e-3)  # a sixth of the largest
