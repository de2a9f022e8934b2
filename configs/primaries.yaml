# Up to three primary users, each with its own budget.
samples: 48
snr_db: 0
streams: 4
max_interference: [1.0, 0.1, 10.0]
curves: false
methods: [digital, joint, admm, admm-frobenius, omp]
sweep:
  primaries: [0, 1, 2, 3]
