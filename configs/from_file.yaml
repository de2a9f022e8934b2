# A sweep over your own channels: torchhybrid run from_file file=channels.npz
# The file holds H_ss, H_ps and H_sp as [sample, rows, columns], in physical units.
file: channels.npz
noise_power: 2e-12
max_interference: 2e-13
streams: 2
methods: [digital, joint, admm, admm-frobenius, omp]
sweep:
  max_power: [0 dBm, 10 dBm, 20 dBm]
