# torchhybrid train unfolded: ten ADMM layers at each end, on fresh channels.
tx: 64
rx: 16
streams: 4
snr_db: 0
snr_spread_db: 30
max_interference: 1.0
layers: 10
epochs: 20
steps_per_epoch: 50
batch_size: 64
learning_rate: 0.02
