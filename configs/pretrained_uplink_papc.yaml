# The model that unfold.load("uplink-papc") opens.
model:
  solver:
    class_path: unfold.UplinkAscent
    init_args: {layers: 6, learn: adaptive, per_antenna: true}
  balance: true
  learning_rate: 0.01
  network_learning_rate: 0.001
data:
  scenario:
    model: [rayleigh, paper, paper, correlated, clustered, clustered]
    antennas: [3, 5, 6, 12, 14, 20, 24, 48, 72, 120]
    users: [2, 3, 5, 7, 10, 14, 20, 28]
    user_antennas: [1, 2, 3, 4, 4, 4]
    streams: [1, 2, 2, 2, 2, 4]
    snr_db: [-5, 38]
    shadowing_db: [0, 8]
    gain_spread_db: [0, 20]
    weight_spread: [1, 1, 1, 4]
    correlation: [0.3, 0.95]
    array: [linear, planar]
    clusters: [2, 4, 8]
    angle_spread_deg: [3, 25]
    line_of_sight: [0, 0.7]
  batch_size: 40
  batch_entries: 7000
  validation_size: 768
trainer:
  max_steps: 900
  val_check_interval: 300
  gradient_clip_val: 0.3
  callbacks:
    - class_path: unfold.training.transfer.StartFrom
      init_args: {model: uplink}
