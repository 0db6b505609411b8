module:
  beamformer: ${beamformer}
  phase_quantizer: ${phase_quantizer}
  phase_error: ${phase_error}
