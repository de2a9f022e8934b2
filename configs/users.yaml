# One transmitter serves several single-antenna users, beside a primary user.
samples: 48
tx: 64
rx: 1
streams: 1
max_interference: 1.0
curves: false
plot: [rate, weakest]
methods: [digital, joint, admm-frobenius, zf, phased-zf, two-stage]
sweep:
  snr_db: -10:10:20
  users: [2, 4, 8]
