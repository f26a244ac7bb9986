# Make the weights that GeometricPrior comes with, from random ones.
seed_everything: 0
pretraining:
  num_steps: 20000
  batch_size: 12
  learning_rate: 0.003
trainer:
  default_root_dir: runs/geometric
