# Figure 5 of Tsinos, Maleki, Chatzinotas and Ottersten: the rank of the primary's signal.
samples: 100
tx: 64
rx: 16
streams: 6
max_interference: 1.0
curves: false
plot: [rate, share_of_bound]
methods:
  - digital
  - joint
  - admm
  - admm-frobenius
  - {name: admm, preset: paper}
  - {name: admm-frobenius, preset: paper}
  - omp
sweep:
  snr_db: [-20, -10, 0, 10, 20]
  primary_streams: [2, 6, 9]
