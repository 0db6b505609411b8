_target_: risfdd_torch.ChannelSampler
bs_shape: [4, 4]
ris_shape: [16, 16]
bs_ris_paths: 2
ris_ue_paths: 3
path_loss_db: 0
power_spread_db: 0
