# The black box, from scratch, for four antennas and four single-antenna users.
model:
  solver:
    class_path: unfold.baselines.GraphNetwork
    init_args: {layers: 6, width: 32}
  learning_rate: 0.01
data:
  scenario: {model: rayleigh, antennas: 4, users: 4, user_antennas: 1, streams: 1, power: 10, noise: 1}
  batch_size: 64
  validation_size: 1024
  test_size: 2048
trainer:
  max_steps: 1000
  val_check_interval: 250
