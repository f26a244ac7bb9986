# 16 states for 8 x 16 elements: design F and tune the geometric prior.
# For your own array, change data.shape and data.spacing, or give --data.channels FILE.
seed_everything: 0
model:
  num_states: 16
  num_iterations: 4
  decisions: true
  prior: geometric
  snr_db: [0, 20]
  learning_rate: 0.1
  prior_learning_rate: 0.0001
  weight_decay: 0
data:
  channels: clustered
  shape: [8, 16]
  spacing: [0.5, 0.25]
  num_subcarriers: 16
  batch_size: 16
  steps_per_epoch: 250
  num_validation_frames: 128
trainer:
  max_epochs: 4
  default_root_dir: runs/large_p16
