# The precoder sees an estimate, and is scored on the true channel.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 6, learn: adaptive}
  learning_rate: 0.02
data:
  scenario: {antennas: 64, users: 16, user_antennas: 4, streams: 4, snr_db: 20, estimation_error_db: -10}
