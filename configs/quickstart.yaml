# The paper's 64 x 16 link beside one primary user, on a few drawn channels.
samples: 24
tx: 64
rx: 16
streams: 4
max_interference: 1.0
methods: [digital, joint, admm, omp]
log_every: 5
plot: [rate, share_of_bound]
sweep:
  snr_db: [-10, 0, 10]
