# Scattered transmitters, which serve each user jointly or in clusters.
model:
  solver:
    class_path: unfold.UplinkAscent
    init_args: {layers: 6, learn: adaptive}
  learning_rate: 0.02
data:
  scenario:
    transmitters: [12, 16, 24]
    antennas: [2, 4]
    users: [4, 6, 8]
    user_antennas: [1, 2]
    streams: [1, 2]
    layout: scattered
    serving: [all, "strongest:4"]
    snr_db: [0, 25]
  batch_size: 16
  validation_size: 64
  test_size: 64
trainer:
  max_steps: 200
  val_check_interval: 100
  gradient_clip_val: 0.3
