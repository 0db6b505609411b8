defaults:
  - channel: paper
  - _self_
  - override hydra/job_logging: stdout

name: train
seed: 0
device: auto
devices: 1  # more than one trains with DDP
precision: single
resume: null  # the folder of a run to carry on with

model: null
bits: 4
pnr_db: -15
dnr_db: 10

steps: 8000
batch_size: 64  # geometries a step, on each device
draws: 16  # gain vectors for each geometry
learning_rate: 3.0e-3
temperature: 0  # LearnedCodec: the first weight of the entropy bonus, which falls tenfold
final_slope: 5  # SignBitCodec: its sigmoid's slope rises from 1 to this

validations: 10  # each one saves the checkpoints
validation_realizations: 4000
test_realizations: 10000
held_out: 0.15  # of a data set's users, for validation and again for the test

hydra:
  searchpath: [pkg://risfdd_torch.conf]
  output_subdir: null
  job_logging:
    root: {level: WARNING}
  run:
    dir: outputs/train/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/train/multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
