# The trade between the users' rate and a radar's beams towards three targets.
samples: 16
tx: 32
rx: 1
users: 4
streams: 1
primaries: 0
snr_db: 10
objective: sensing
sensing_degrees: [-50, 0, 40]
curves: false
plot: [rate, sensing_error]
methods: [digital, joint, phased-zf]
sweep:
  sensing_weight: [1, 3, 10, 30, 100, 300]
