# Subarrays lose rate, but need a fraction of the phase shifters.
samples: 48
snr_db: 0
streams: 4
max_interference: 10
curves: false
plot: [rate, efficiency]
methods: [digital, joint, admm, admm-frobenius]
sweep:
  chains: [4, 6, 8, 12]
  connectivity: [full, subarray]
