# What the interference budget protects: the rate that the primary user loses, beside our own. The noise is 30 dBm.
primary_rx: 4
samples: 64
methods: [digital, joint, admm-frobenius, omp]
sweep:
  max_interference: 10:5:45 dBm
plot: [primary_loss, rate]
