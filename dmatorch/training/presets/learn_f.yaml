# The paper's 32 x 16 training matrix, learned through the unrolled receiver.
seed_everything: 0
model:
  num_states: 32
  num_iterations: 2
  snr_db: [0, 30]
  learning_rate: 0.1
data:
  channels: iid
  batch_size: 64
  steps_per_epoch: 100
trainer:
  max_epochs: 5
  default_root_dir: runs/learn_f
