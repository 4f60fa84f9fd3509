# Controls per user, at the default setting.
model:
  solver:
    class_path: unfold.RWMMSE
    init_args: {layers: 6, learn: adaptive}
  learning_rate: 0.02
trainer:
  max_steps: 1000
