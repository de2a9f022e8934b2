# Eight small transmitters serve six users in a 200 m square. How much does cooperation help the users who are worst off?
samples: 48
transmitters: 8
tx: 4
rx: 1
users: 6
streams: 1
area: 200
snr_db: 10
primary_rx: 2
primary_streams: 0
max_interference: 0.1
curves: false
plot: user_rates
kind: cdf
methods:
  - {name: digital, label: one transmitter, serving: 1}
  - {name: digital, label: three transmitters, serving: 3}
  - {name: digital, label: all transmitters}
  - {name: local-rzf, label: "local RZF, all"}
