# Figure 4 of Tsinos, Maleki, Chatzinotas and Ottersten: a 100 x 64 link, as many chains as streams.
samples: 100
tx: 100
rx: 64
primary_streams: 4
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
  streams: [2, 4, 6]
