# 4 states a frame for 8 x 16 elements: tune the tracking prior through short sequences.
# Give your users' data.speed and data.frame_interval, or --data.channels FILE of sequences.
seed_everything: 0
model:
  num_states: 4
  num_iterations: 1
  decisions: true
  prior: tracking
  choose_states: true
  snr_db: [5, 15]
  learning_rate: 0.05
  prior_learning_rate: 0.02
data:
  channels: clustered
  shape: [8, 16]
  spacing: [0.5, 0.25]
  num_subcarriers: 16
  sequence_length: 8
  speed: [0, 10]
  frame_interval: 0.00025
  batch_size: 4
  steps_per_epoch: 50
  num_validation_frames: 32
trainer:
  max_epochs: 3
  default_root_dir: runs/tracking
