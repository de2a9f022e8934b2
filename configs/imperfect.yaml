# Design on an estimate, score on the truth: how often is the primary's budget really broken?
samples: 100
snr_db: 0
streams: 4
max_interference: 1.0
curves: false
plot: [violations, rate]
methods:
  - {name: joint, label: plain}
  - {name: joint, robust: true, label: robust}
sweep:
  channel_error: [0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3]
