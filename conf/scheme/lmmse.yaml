defaults: [proposed, _self_]
id: lmmse
label: Cross-talk undone by LMMSE
module:
  estimator:
    _target_: risfdd_torch.LMMSEEstimator
  beamformer: ${multistart_beamformer}
