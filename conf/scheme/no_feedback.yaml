defaults: [_several_starts, _self_]
id: no_feedback
label: No feedback
module:
  _target_: risfdd_torch.NoFeedbackScheme
  acquisition: ${acquisition}
