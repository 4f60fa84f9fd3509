# PAPC-WMMSE at the paper's second convergence setting.
model:
  solver:
    class_path: unfold.PAPCWMMSE
    init_args: {layers: 4, learn: scalars}
data:
  scenario: {antennas: 128, users: 16, user_antennas: 4, streams: 4, snr_db: 0}
trainer:
  max_steps: 300
