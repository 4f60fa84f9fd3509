# The model that unfold.load("rwmmse") opens.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 8, learn: adaptive}
  balance: true
  learning_rate: 0.02
data:
  scenario:
    model: [rayleigh, paper, correlated, correlated, clustered, clustered]
    antennas: [3, 5, 6, 12, 14, 20, 24, 48, 48, 96, 200]
    users: [2, 2, 3, 5, 7, 10, 14, 20, 27, 33]
    user_antennas: [1, 2, 3, 4, 4, 4]
    streams: [1, 2, 2, 2, 4]
    snr_db: [-5, 38]
    shadowing_db: [0, 8]
    gain_spread_db: [0, 20]
    weight_spread: [1, 1, 1, 4]
    correlation: [0.3, 0.95]
    array: [linear, planar]
    clusters: [2, 4, 8]
    angle_spread_deg: [3, 25]
    line_of_sight: [0, 0.7]
  batch_size: 64
  batch_entries: 20000
  validation_size: 768
trainer:
  max_steps: 7000
  val_check_interval: 1000
  gradient_clip_val: 0.3
