# The setting of the results that Lin et al. saved in github.com/TianLin0509/August_mmwave.
samples: 4000
model: clustered
clusters: 5
rays: 10
spread_degrees: 10
tx: 64
rx: 64
streams: 2
primaries: 0
curves: false
chunk_size: 250
methods: [digital, joint, sohrabi-yu, mo-altmin]
sweep:
  snr_db: [-24, -20, -16, -10]
