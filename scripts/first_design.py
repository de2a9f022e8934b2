from lightning.pytorch.loggers import TensorBoardLogger

import torchhybrid as th

h_ss, h_ps = (th.channels.draw_channel(32, rx=16, tx=64, seed=seed) for seed in (0, 1))  # or your own
scenario = th.Scenario(h_ss, to_primary=h_ps, noise_power=1.0, max_power=1.0, max_interference=0.1)
hardware = th.Hardware(streams=4, tx_chains=4, rx_chains=4)
design = th.solve(scenario, hardware, logger=TensorBoardLogger("runs"))
print(design.precoder.analog.shape, design.precoder.baseband.shape)
print(f"{design.rate.mean():.2f} of at most {design.bound.mean():.2f} bit/s/Hz")
