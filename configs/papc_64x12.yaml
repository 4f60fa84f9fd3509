# PAPC-WMMSE at the paper's first convergence setting.
model:
  solver:
    class_path: unfold.PAPCWMMSE
    init_args: {layers: 6, learn: scalars}
data:
  scenario: {antennas: 64, users: 12, user_antennas: 4, streams: 2, snr_db: 10}
