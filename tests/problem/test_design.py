import numpy as np
import pytest
import torch
from scipy.io import savemat

import torchhybrid as th
from tests.support import quick, small
from torchhybrid.channels import Band, array_response

SCENARIOS = {
    "batch": lambda: small(dtype=torch.complex64),
    "no batch": lambda: th.Scenario(small().channel[0]),
    "empty": lambda: small(0),
    "band": lambda: small(1, band=Band(2)).replace(noise_power=torch.ones(2, 1)),
}


def _tensors(design):
    ends = [(end.analog, end.baseband, end.matrix) for end in (design.precoder, design.combiner)]
    return [ends, design.rate, design.bound, design.status]


@pytest.mark.parametrize("suffix", [".npz", ".MAT"])
@pytest.mark.parametrize("method", ["omp", "digital"])
@pytest.mark.parametrize("case", SCENARIOS)
def test_a_saved_design_comes_back_whole(tmp_path, suffix, method, case):
    design = th.solve(SCENARIOS[case](), th.Hardware(1), method)
    design.save(tmp_path / f"désign{suffix}")
    torch.testing.assert_close(_tensors(th.Design.load(tmp_path / f"désign{suffix}")), _tensors(design))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_1_stays_readable_and_a_later_one_is_refused(tmp_path, suffix):
    stored = {
        "wideband": 0,
        "precoder_analog": np.array([[[1], [1j]]]),
        "precoder_baseband": np.array([[[0.5 + 0j]]]),
        "combiner_baseband": np.array([[[1 + 0j]]]),
        "rate": np.array([1.5]),
        "bound": np.array([2.0]),
        "status": np.array([1], np.int8),
    }
    path = tmp_path / f"design{suffix}"

    def write(version):
        content = stored | {"format_version": version}
        savemat(path, content) if suffix == ".mat" else np.savez(path, **content)

    write(1)
    design = th.Design.load(path)
    assert design.precoder.matrix.tolist() == [[[0.5], [0.5j]]]
    assert (design.rate.tolist(), design.status.tolist()) == ([1.5], [th.Status.OUT_OF_ITERATIONS])
    write(99)
    with pytest.raises(ValueError, match="format version 99"):
        th.Design.load(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="truncated"):
        th.Design.load(path)


def test_evaluate_reports_what_the_matrices_do():
    scenario = small(max_interference=[0.3, 1.0], primary_rx=[2, 3], band=Band(4), max_power=2.0)
    design = quick(scenario, th.Hardware(2), "admm")
    real, precoder = th.evaluate(design, scenario), design.precoder.matrix
    torch.testing.assert_close(real.rate, design.rate)
    torch.testing.assert_close(real.power, precoder.norm(dim=(2, 3)) ** 2)
    torch.testing.assert_close(real.interference[..., 1], (scenario.to_primary[1] @ precoder).norm(dim=(2, 3)) ** 2)


@pytest.mark.parametrize(
    ("method", "wiring", "chains", "shifters"),
    [("joint", "full", 4, 36), ("joint", "subarray", 4, 18), ("digital", "full", 18, 0)],
)
def test_energy_efficiency_counts_the_parts(method, wiring, chains, shifters):
    design = quick(small(max_interference=None), th.Hardware(2, connectivity=wiring), method)
    model = th.PowerModel(amplifier_efficiency=0.5, chain=1.0, shifter=0.1, antenna=0.01, fixed=3.0)
    watts = 1 / 0.5 + chains + 0.1 * shifters + 0.18 + 3
    torch.testing.assert_close(th.energy_efficiency(design, model), design.rate / watts)


def test_a_beam_pattern_peaks_where_it_points_and_marks_the_primary():
    steered, primary = array_response(16, torch.tensor([0.5])), array_response(16, torch.tensor([-0.3])).mH
    assert float(th.plots.beam_pattern(3 * steered, torch.tensor([0.5]))) == pytest.approx(16)
    pattern, mark = th.plots.plot_beam_pattern(steered, to_primary=primary).lines
    assert pattern.get_xdata()[pattern.get_ydata().argmax()] == pytest.approx(np.degrees(0.5), abs=0.3)
    assert mark.get_xdata()[0] == pytest.approx(np.degrees(-0.3), abs=0.3)


def test_a_count_of_chains_from_other_hardware_is_kept():
    hardware = th.Hardware(2, tx_chains=th.Hardware(4).tx_chains)
    assert th.solve(th.Scenario(torch.eye(8)), hardware, "omp").precoder.analog.shape == (8, 4)
