# Maximise the sum rate while two sensing targets each receive five times the isotropic power.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 6, learn: scalars}
data:
  scenario: {model: rayleigh, antennas: 16, users: 4, user_antennas: 1, streams: 1, path_loss: false, power: 1, noise: 0.05}
  targets: [-30, 20]
  at_least: 5
  batch_size: 16
  validation_size: 32
  test_size: 128
trainer:
  max_steps: 150
  val_check_interval: 25
  gradient_clip_val: 0.3
