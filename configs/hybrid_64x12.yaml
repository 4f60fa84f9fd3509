# Unfolded hybrid beamforming, with one RF chain per stream.
model:
  solver:
    class_path: unfold.baselines.Hybrid
    init_args: {layers: 6, learn: scalars}
data:
  scenario: {snr_db: 10}
