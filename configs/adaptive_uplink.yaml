# The uplink ascent with controls per user, at the default setting.
model:
  solver:
    class_path: unfold.UplinkAscent
    init_args: {layers: 6, learn: adaptive}
  learning_rate: 0.02
trainer:
  max_steps: 400
  gradient_clip_val: 0.3
