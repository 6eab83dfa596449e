# Who may queue what, for bluesky-queueserver: everyone, everything that the start-up file defines.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [null]
    allowed_devices: [null]
