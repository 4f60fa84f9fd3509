# FastFP with a learned step for each user, which is the idea of DeepFP.
model:
  solver:
    class_path: unfold.baselines.FastFP
    init_args: {layers: 6, learn: adaptive}
  network_learning_rate: 0.005
data:
  scenario: {snr_db: 10}
