# Links are sounded through a few analog beams. What do the plain, the worst-case and the outage design really get?
samples: 200
tx: 32
rx: 1
users: 4
streams: 1
paths: 3
primary_rx: 1
primary_streams: 0
max_interference: 0.1
snr_db: 10
curves: false
plot: [rate, violations]
methods:
  - {name: joint, label: plain}
  - {name: joint, label: worst case, robust: true}
  - {name: joint, label: outage of 5%, outage: 0.05}
sweep:
  pilots: [8, 12, 16, 24, 32]
