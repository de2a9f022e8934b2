file:
key:
axes:
conjugate: false
to_primary:
from_primary:
model: geometric
tx: 10
rx: 4
users:
weights:
paths: 15
clusters: 5
rays: 10
spread_degrees: 10.0
subcarriers:
max_delay: 0.25
squint: 0.0
primaries:
primary_tx: 4
primary_rx: 2
primary_streams: 1
channel_error: 0.0
snr_db: 0.0
noise_power:
max_power: 1.0
max_interference:
- 1.0
streams: 2
chains:
tx_chains:
rx_chains:
connectivity: full
phase_bits:
preset: default
precision: complex128
format_version: 2
name: trained
output: .
device: cpu
seed: 0
layers: 4
snr_spread_db: 30.0
epochs: 2
steps_per_epoch: 10
batch_size: 8
validation_samples: 128
learning_rate: 0.02
devices: 1
nodes: 1
