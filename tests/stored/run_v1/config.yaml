format_version: 1
versions:
  risfdd_torch: 0.1.0
  torch: 2.13.0+cpu
  numpy: 2.4.6
  hydra-core: 1.3.8
seed: 0
device: cpu
overrides:
- +experiment=crosstalk
- realizations=4
- sweep.pnr_db=[-7.5,0]
- channel.ris_shape=[4,4]
config:
  channel:
    _target_: risfdd_torch.ChannelSampler
    bs_shape:
    - 4
    - 4
    ris_shape:
    - 4
    - 4
    bs_ris_paths: 2
    ris_ue_paths: 3
    path_loss_db: 0
    power_spread_db: 0
  name: crosstalk
  seed: 0
  realizations: 4
  batch_size: auto
  device: auto
  precision: single
  resume: null
  pilots: 6
  bits: null
  pnr_db: -15
  dnr_db: 10
  beamformer:
    _target_: risfdd_torch.AlternatingBeamformer
    tolerance: 0.0001
    max_steps: 300
    starts: 1
  multistart_beamformer:
    _target_: risfdd_torch.AlternatingBeamformer
    tolerance: 0.0001
    max_steps: 300
    starts: 3
  acquisition: null
  phase_quantizer: null
  phase_error: null
  schemes:
    proposed:
      module:
        beamformer:
          _target_: risfdd_torch.AlternatingBeamformer
          tolerance: 0.0001
          max_steps: 300
          starts: 1
        phase_quantizer: null
        phase_error: null
        acquisition: null
        _target_: risfdd_torch.EstimatorScheme
        estimator:
          pnr_db: -15
          _target_: risfdd_torch.DPGIEstimator
        quantizer:
          _target_: risfdd_torch.RVQEnsemble
          dim: 6
          bits: null
          seed: 0
          rule: correlation
        selector:
          _target_: risfdd_torch.PathSelector
          num_selected: 6
      pilots: 6
      bits: null
      id: proposed
      label: Proposed
    lmmse:
      module:
        beamformer:
          _target_: risfdd_torch.AlternatingBeamformer
          tolerance: 0.0001
          max_steps: 300
          starts: 3
        phase_quantizer: null
        phase_error: null
        acquisition: null
        _target_: risfdd_torch.EstimatorScheme
        estimator:
          pnr_db: -15
          _target_: risfdd_torch.LMMSEEstimator
        quantizer:
          _target_: risfdd_torch.RVQEnsemble
          dim: 6
          bits: null
          seed: 0
          rule: correlation
        selector:
          _target_: risfdd_torch.PathSelector
          num_selected: 6
      pilots: 6
      bits: null
      id: lmmse
      label: Cross-talk undone by LMMSE
    mmse:
      module:
        beamformer:
          _target_: risfdd_torch.AlternatingBeamformer
          tolerance: 0.0001
          max_steps: 300
          starts: 1
        phase_quantizer: null
        phase_error: null
        acquisition: null
        _target_: risfdd_torch.EstimatorScheme
        estimator:
          pnr_db: -15
          _target_: risfdd_torch.MMSEEstimator
          num_pilots: 24
        quantizer:
          _target_: risfdd_torch.RVQEnsemble
          dim: 24
          bits: null
          seed: 0
          rule: correlation
      pilots: 24
      bits: null
      id: mmse
      label: MMSE
  sweep:
    pnr_db:
    - -7.5
    - 0
  reference: perfect_pgi
  claims: []
  suite: null
  plot:
    x: null
    metrics:
    - nmse_db
    labels: {}
    log_x: false
    y_range: null
