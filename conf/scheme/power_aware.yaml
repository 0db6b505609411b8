defaults: [_several_starts, _rvq, _self_]
id: power_aware
label: Power-aware
module:
  acquisition: ${acquisition}
  selector:
    _target_: risfdd_torch.PowerAwareSelector
    num_selected: ${...pilots}
  estimator:
    _target_: risfdd_torch.LMMSEEstimator
