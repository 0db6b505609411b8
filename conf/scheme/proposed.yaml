defaults: [_link, _rvq, _self_]
id: proposed
label: Proposed
module:
  selector:
    _target_: risfdd_torch.PathSelector
    num_selected: ${...pilots}
  estimator:
    _target_: risfdd_torch.DPGIEstimator
