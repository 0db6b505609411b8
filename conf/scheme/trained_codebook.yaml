defaults: [_link, _self_]
id: trained_codebook
label: Proposed with a trained codebook
bits: ${bits}
module:
  _target_: risfdd_torch.EstimatorScheme
  selector:
    _target_: risfdd_torch.PathSelector
    num_selected: 4
  estimator:
    _target_: risfdd_torch.DPGIEstimator
    pnr_db: ${pnr_db}
  quantizer:
    _target_: risfdd_torch.pretrained
    name: codebook
    bits: ${...bits}
