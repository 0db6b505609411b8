defaults: [_link, _rvq, _self_]
id: mmse
label: MMSE
pilots: 24
module:
  estimator:
    _target_: risfdd_torch.MMSEEstimator
    num_pilots: ${...pilots}
