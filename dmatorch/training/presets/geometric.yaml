# Make the weights that GeometricPrior comes with, from random ones.
seed_everything: 0
pretraining:
  num_steps: 12000
  batch_size: 10
  learning_rate: 0.0025
trainer:
  default_root_dir: runs/geometric
