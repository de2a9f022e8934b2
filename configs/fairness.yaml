# The weakest user's rate, and what it costs the sum, under each objective.
samples: 32
tx: 32
rx: 1
users: 6
streams: 1
primary_rx: 4
max_interference: 1.0
curves: false
plot: [weakest, rate]
methods:
  - {name: joint, label: sum rate}
  - {name: joint, label: proportional fairness, objective: proportional-fair}
  - {name: joint, label: max-min, objective: max-min}
  - {name: phased-zf}
sweep:
  snr_db: -10:10:20
