"""Spherical waves, against distances between points."""

import numpy as np
import pytest
import torch

import torchhybrid as th
from torchhybrid.channels import Band, NearField, Paths, array_response, draw_channel, multipath_channel

LIGHT, CARRIER = 299_792_458.0, 1e11
BAND = Band(3, carrier=CARRIER, bandwidth=2e10)


@pytest.mark.parametrize(("columns", "rows"), [(32, 1), (8, 4)])
def test_the_phase_is_that_of_the_distance_to_each_antenna(columns, rows):
    azimuth, zenith, distance = 0.5, 1.2, 0.08
    y, z = np.meshgrid(np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2, indexing="ij")
    antennas = np.stack([0 * y, y, z], -1).reshape(-1, 3) * LIGHT / CARRIER / 2
    place = distance * np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])
    further = np.linalg.norm(place - antennas, axis=1) - distance
    paths = Paths(np.ones(1), 0.0, [azimuth], departure_zenith=[zenith], departure_distance=[distance])
    channel = multipath_channel(paths, 1, (columns, rows), BAND, convention="tracer")[:, 0]
    np.testing.assert_allclose(
        channel, np.exp(-2j * np.pi * BAND.frequencies.numpy()[:, None] * further / LIGHT), atol=1e-6
    )


def test_far_away_the_wave_is_plane():
    angle = torch.tensor([0.4], dtype=torch.float64)
    for distance in (1e12, float("inf")):
        overlap = array_response(64, angle, distance=[distance]).mH @ array_response(64, angle)
        assert float(overlap.abs()) == pytest.approx(1)


def test_it_is_differentiable_in_the_geometry():
    def channel(angle, distance):
        return multipath_channel(Paths(np.ones(1), 0.0, angle, departure_distance=distance), 1, 8, BAND)

    assert torch.autograd.gradcheck(
        channel, [torch.tensor([x], dtype=torch.float64, requires_grad=True) for x in (0.3, 0.05)]
    )


def test_the_model_has_unit_mean_gain():
    assert float(draw_channel(2000, rx=2, tx=8, model=NearField()).abs().square().mean()) == pytest.approx(1, abs=0.03)


def test_the_focus_plot_peaks_at_the_focus():
    paths = Paths([1.0], [0.0], [0.3], departure_distance=[0.5])
    beam = multipath_channel(paths, 1, 128, carrier=CARRIER).mH
    mesh = th.plots.plot_beam_focus(beam, CARRIER, distances=(0.1, 2.0)).collections[0]
    gains = mesh.get_array()
    degrees, metres = mesh.get_coordinates()[np.unravel_index(gains.argmax(), gains.shape)]
    assert (np.radians(degrees), metres) == pytest.approx((0.3, 0.5), abs=0.03)
    assert gains.max() == pytest.approx(10 * np.log10(128), abs=0.2)
