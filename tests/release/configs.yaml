adaptive.yaml:
  model:
    learning_rate: 0.02
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 6, learn: adaptive}
  trainer: {max_steps: 1000}
imperfect_csi.yaml:
  data:
    scenario: {antennas: 64, estimation_error_db: -10, snr_db: 20, streams: 4, user_antennas: 4,
      users: 16}
  model:
    learning_rate: 0.02
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 6, learn: adaptive}
miso_4x4.yaml:
  data:
    batch_size: 256
    scenario: {antennas: 4, model: rayleigh, power: 1, snr_db: 15.5, streams: 1, user_antennas: 1,
      users: 4}
    test_size: 2048
    validation_size: 1024
  model:
    learning_rate: 0.02
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 4, learn: scalars}
papc_128x16.yaml:
  data:
    scenario: {antennas: 128, snr_db: 0, streams: 4, user_antennas: 4, users: 16}
  model:
    solver:
      class_path: unfold.PAPCWMMSE
      init_args: {layers: 4, learn: scalars}
  trainer: {max_steps: 300}
papc_64x12.yaml:
  data:
    scenario: {antennas: 64, snr_db: 10, streams: 2, user_antennas: 4, users: 12}
  model:
    solver:
      class_path: unfold.PAPCWMMSE
      init_args: {layers: 6, learn: scalars}
pretrained_papc.yaml:
  data:
    batch_entries: 15000
    batch_size: 64
    scenario:
      angle_spread_deg: [3, 25]
      antennas: [3, 5, 6, 12, 14, 20, 24, 48, 48, 96, 200]
      array: [linear, planar]
      clusters: [2, 4, 8]
      correlation: [0.3, 0.95]
      gain_spread_db: [0, 20]
      line_of_sight: [0, 0.7]
      model: [rayleigh, paper, correlated, correlated, clustered, clustered]
      shadowing_db: [0, 8]
      snr_db: [-5, 38]
      streams: [1, 2, 2, 2, 4]
      user_antennas: [1, 2, 3, 4, 4, 4]
      users: [2, 2, 3, 5, 7, 10, 14, 20, 27, 33]
      weight_spread: [1, 1, 1, 4]
    validation_size: 512
  model:
    balance: true
    learning_rate: 0.02
    solver:
      class_path: unfold.DualPAPCWMMSE
      init_args: {layers: 8, learn: adaptive}
  trainer: {gradient_clip_val: 0.3, max_steps: 4500, val_check_interval: 750}
pretrained_rwmmse.yaml:
  data:
    batch_entries: 20000
    batch_size: 64
    scenario:
      angle_spread_deg: [3, 25]
      antennas: [3, 5, 6, 12, 14, 20, 24, 48, 48, 96, 200]
      array: [linear, planar]
      clusters: [2, 4, 8]
      correlation: [0.3, 0.95]
      gain_spread_db: [0, 20]
      line_of_sight: [0, 0.7]
      model: [rayleigh, paper, correlated, correlated, clustered, clustered]
      shadowing_db: [0, 8]
      snr_db: [-5, 38]
      streams: [1, 2, 2, 2, 4]
      user_antennas: [1, 2, 3, 4, 4, 4]
      users: [2, 2, 3, 5, 7, 10, 14, 20, 27, 33]
      weight_spread: [1, 1, 1, 4]
    validation_size: 768
  model:
    balance: true
    learning_rate: 0.02
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 8, learn: adaptive}
  trainer: {gradient_clip_val: 0.3, max_steps: 7000, val_check_interval: 1000}
rwmmse_128x16.yaml:
  data:
    scenario: {antennas: 128, snr_db: 0, streams: 4, user_antennas: 4, users: 16}
  model:
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 4, learn: scalars}
  trainer: {max_steps: 300}
rwmmse_64x12.yaml:
  data:
    scenario: {antennas: 64, snr_db: 10, streams: 2, user_antennas: 4, users: 12}
  model:
    solver:
      class_path: unfold.RWMMSE
      init_args: {layers: 6, learn: scalars}
