# One analog stage for a whole band, without beam squint and with a bandwidth of 10% of the carrier.
samples: 16
snr_db: 0
streams: 4
chains: 6
max_interference: 10
curves: false
methods: [digital, joint, admm, admm-frobenius, omp]
sweep:
  subcarriers: [1, 4, 16, 32]
  squint: [0, 0.1]
