# Unfolded projected gradient descent, at its authors' setting.
model:
  solver:
    class_path: unfold.baselines.UnfoldedPGD
    init_args: {layers: 6, learn: scalars, inner: 4}
data:
  scenario: {model: rayleigh, antennas: 4, users: 4, user_antennas: 1, streams: 1, power: 10, noise: 1}
  batch_size: 128
  validation_size: 1024
  test_size: 2048
trainer:
  val_check_interval: 100
