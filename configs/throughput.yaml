# Six layers that maximise what a 256-QAM modem delivers, on bands in groups of four.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 6, learn: streams}
  loss: rising
  learning_rate: 0.02
  network_learning_rate: 0.004
data:
  scenario:
    model: urban
    array: panel
    antennas: 32
    users: 8
    user_antennas: 2
    streams: 2
    subcarriers: 16
    delay_spread_ns: [100, 400]
    path_loss: false
    power: 1
    snr_db: [30, 38]
  group: 4
  modem: 256qam
  batch_size: 4
  validation_size: 16
  test_size: 32
trainer:
  max_steps: 300
  val_check_interval: 50
  gradient_clip_val: 0.3
