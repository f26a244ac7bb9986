# A learned prior and its F, with 8 states for 4 x 4 elements.
# Give --data.channels FILE for your own channels.
seed_everything: 0
model:
  num_states: 8
  num_iterations: 2
  decisions: true
  prior: learned
  snr_db: [0, 30]
  learning_rate: 0.03
  prior_learning_rate: 0.003
data:
  channels: clustered
  augment: true
  batch_size: 128
  steps_per_epoch: 500
trainer:
  max_epochs: 12
  default_root_dir: runs/urban_p8
