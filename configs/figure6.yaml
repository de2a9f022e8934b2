# Figure 6 of Tsinos, Maleki, Chatzinotas and Ottersten: a loose and a tight interference budget.
samples: 100
tx: 64
rx: 16
streams: 6
primary_streams: 4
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
  max_interference: [10, 1e-4]
