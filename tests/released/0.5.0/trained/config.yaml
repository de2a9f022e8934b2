surface: tuned
surface_element: shifter
surface_bits:
serving:
pilots:
pilot_snr_db:
estimator: sparse
outage:
streams: 2
chains:
tx_chains:
rx_chains:
connectivity: full
phase_bits:
element: shifter
delayers:
delayer_range:
objective: sum-rate
min_rates:
constraints:
max_antenna_power:
budgets: subcarrier
sensing_degrees:
sensing_width_degrees: 0.0
sensing_weight: 1.0
convention: paper
scenario:
file:
key:
axes:
conjugate: false
to_primary:
from_primary:
frequencies:
surface_incoming:
surface_outgoing:
surface_to_primary:
surface_from_primary:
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
carrier:
bandwidth:
scatterers: 3
nearest: 2.0
farthest: 12.0
primaries:
primary_tx: 4
primary_rx: 2
primary_streams: 1
path_loss_db:
primary_path_loss_db:
reflectors: 0
direct_db: 0.0
reflected_db: -30.0
transmitters:
area:
path_loss_exponent: 3.67
shadowing_db: 4.0
channel_error: 0.0
snr_db: 0.0
noise_power:
max_power: 1.0
max_interference:
- 1.0
preset: default
precision: complex128
format_version: 4
name: trained
output: .
device: cpu
seed: 0
power_model:
  amplifier_efficiency: 0.4
  chain: 0.25
  shifter: 0.01
  antenna: 0.02
  fixed: 0.4
  delayer: 0.1
  switch: 0.005
network:
layers: 4
options: {}
vary: {}
learn_pilots: false
loss:
snr_spread_db: 30.0
epochs: 2
steps_per_epoch: 10
batch_size: 8
validation_samples: 128
learning_rate: 0.02
devices: 1
nodes: 1
