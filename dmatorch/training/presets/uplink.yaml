# Three users' OFDM frames on a chain per waveguide: design F and tune the detector.
seed_everything: 0
model:
  num_states: 8
  num_iterations: 4
  loss: bits
  design: true
  snr_db: [0, 15]
  learning_rate: 0.03
data:
  channels: clustered
  shape: [4, 4]
  num_chains: 4
  num_users: 3
  grid: block
  num_symbols: 14
  qam_order: 16
  batch_size: 32
  steps_per_epoch: 100
  num_validation_frames: 300
trainer:
  max_epochs: 5
  default_root_dir: runs/uplink
