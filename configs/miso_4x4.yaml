# Four transmit antennas and four single-antenna users, common in the unfolding literature.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 4, learn: scalars}
  learning_rate: 0.02
data:
  scenario: {model: rayleigh, antennas: 4, users: 4, user_antennas: 1, streams: 1, power: 1, snr_db: 15.5}
  batch_size: 256
  validation_size: 1024
  test_size: 2048
