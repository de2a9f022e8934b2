# Few-bit phase shifters; none stands for continuous ones.
samples: 48
snr_db: 0
streams: 4
max_interference: 10
curves: false
methods: [digital, joint, admm, admm-frobenius, omp]
sweep:
  phase_bits: [1, 2, 3, 4, none]
