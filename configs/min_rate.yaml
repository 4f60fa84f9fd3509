# Maximise the sum rate at full load, where it would leave users out, and give each 1 bit/s/Hz.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 6, learn: scalars}
data:
  scenario: {model: rayleigh, antennas: 8, users: 8, user_antennas: 1, streams: 1, path_loss: false, power: 1, noise: 0.02}
  min_rate: 1
  batch_size: 16
  validation_size: 32
  test_size: 128
trainer:
  max_steps: 150
  val_check_interval: 25
  gradient_clip_val: 0.3
