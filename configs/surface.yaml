# The direct path is 20 dB down. What does a reflecting surface win back, beside a primary user?
samples: 16
tx: 16
rx: 1
users: 2
streams: 1
snr_db: 10
direct_db: -20
primary_rx: 4
primary_streams: 0
max_interference: 0.1
curves: false
methods:
  - {name: joint, label: tuned}
  - {name: joint, label: "tuned, 1 bit", surface_bits: 1}
  - {name: joint, label: random, surface: random}
  - {name: joint, label: no surface, surface: absent}
sweep:
  reflectors: [16, 32, 64, 128]
