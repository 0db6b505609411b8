pilots: ${pilots}
bits: ${bits}
module:
  _target_: risfdd_torch.EstimatorScheme
  estimator:
    pnr_db: ${pnr_db}
  quantizer:
    _target_: risfdd_torch.RVQEnsemble
    dim: ${...pilots}
    bits: ${...bits}
    seed: ${seed}
    rule: correlation
