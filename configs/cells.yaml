# One network for any number of cells; docs/networks.md has its figures.
model:
  solver:
    class_path: unfold.UplinkAscent
    init_args: {layers: 7, learn: adaptive}
  learning_rate: 0.02
  network_learning_rate: 0.005
data:
  scenario:
    transmitters: [2, 4, 4, 5]
    antennas: [3, 6, 10, 14]
    users_per_cell: [1, 2, 2, 4]
    user_antennas: [1, 2, 2, 3]
    streams: [1, 2, 2]
    layout: [hexagonal, equal]
    cross_gain_db: [-3, 0]
    snr_db: [5, 36]
    shadowing_db: [0, 4]
    weight_spread: [1, 1, 1, 3]
  batch_size: 16
  validation_size: 128
  test_size: 64
trainer:
  max_steps: 300
  val_check_interval: 100
  gradient_clip_val: 0.3
