# Analog networks beside a primary user: what does each cost in rate, and save in power?
samples: 32
tx: 32
rx: 1
users: 4
streams: 1
primary_rx: 2
primary_streams: 0
max_interference: 0.1
curves: false
plot: [rate, efficiency]
methods:
  - {name: joint, label: shifters}
  - {name: joint, label: dynamic subarrays, connectivity: dynamic}
  - {name: joint, label: fixed subarrays, connectivity: subarray}
  - {name: joint, label: Lorentzian subarrays, connectivity: subarray, element: [lorentzian, shifter]}
  - {name: joint, label: switches, element: [switch, shifter]}
sweep:
  snr_db: -10:10:20
