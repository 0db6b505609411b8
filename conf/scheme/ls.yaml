defaults: [mmse, _self_]
id: ls
label: LS
module:
  estimator:
    _target_: risfdd_torch.LSEstimator
