# The model that unfold.load("graph") opens. For "graph-papc", see docs/baselines.md.
model:
  solver:
    class_path: unfold.baselines.GraphNetwork
    init_args: {layers: 8, width: 32}
  learning_rate: 0.005
data:
  scenario:
    model: [rayleigh, paper, paper, correlated, clustered]
    antennas: [4, 4, 6, 12, 24, 48, 64]
    users: [2, 4, 4, 6, 8, 12]
    user_antennas: [1, 1, 2, 4, 4]
    streams: [1, 2, 2]
    snr_db: [0, 32]
    weight_spread: [1, 1, 1, 3]
  batch_size: 32
  batch_entries: 12000
  validation_size: 512
  test_size: 64
trainer:
  max_steps: 7000
  val_check_interval: 1000
