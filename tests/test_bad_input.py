"""Each mistake gets an error that names it."""

import math

import pytest
import torch
from support import draw_paths, make_channel

import risfdd_torch as rf
from risfdd_torch.experiments import run_experiment

PATHS = draw_paths(3, (2, 2), (4, 4))
CHANNEL = make_channel(PATHS)


def changed(**changes):
    return rf.Channel.from_paths(**PATHS | changes)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: rf.ChannelSampler(bs_ris_paths=0), "bs_ris_paths must be a whole number of at least 1"),
        (lambda: rf.ChannelSampler(ris_ue_paths=65), "above the limit of 64"),
        (lambda: rf.ChannelSampler(ris_shape=256), r"ris_shape must be \(rows, columns\)"),
        (lambda: rf.ChannelSampler(ris_shape=(10**5, 10**5)), "above the limit"),
        (lambda: changed(bs_aod=PATHS["bs_aod"] * math.nan), "bs_aod holds NaN"),
        (lambda: changed(ris_aoa=PATHS["ris_aod"]), "ris_aoa has shape .* but alpha has 2 paths"),
        (lambda: changed(beta=PATHS["beta"][:2]), r"batch\) dimensions do not match"),
        (lambda: changed(beta=PATHS["beta"][:, :0]), "number of paths in beta"),
        (lambda: changed(ris_ue_power=-torch.ones(3)), "not dB"),
        (lambda: rf.PathSelector(7)(CHANNEL.geometry), "num_selected=7 is above the channel's L=6"),
        (lambda: rf.PathSelector(0), "num_selected must be"),
        (lambda: rf.RVQQuantizer(4, 40), "too large for memory; use bits <= 24"),
        (lambda: rf.RVQQuantizer(24, 24), "use bits <= 22"),
        (lambda: rf.RVQQuantizer(3, 4)(CHANNEL.gains), "dim=3"),
        (lambda: rf.RVQQuantizer(3, 4).decode(torch.tensor([-1])), "between 0 and 15"),
        (lambda: rf.DPGIEstimator(math.nan), "pnr_db must be a finite number"),
        (lambda: rf.DPGIEstimator(0)(CHANNEL), "needs the selected paths"),
        (lambda: rf.DPGIEstimator(0)(CHANNEL, torch.tensor([6])), "between 0 and 5"),
        (lambda: rf.LSEstimator(5, 0)(CHANNEL), "num_pilots >= L=6"),
        (lambda: rf.GainBelief.from_dpgi(CHANNEL.geometry, torch.tensor([1, 1]), CHANNEL.alpha), "twice"),
        (
            lambda: rf.AlternatingBeamformer()(CHANNEL.geometry, rf.GainBelief.from_gains(CHANNEL.beta)),
            r"\(\.\.\., 6\)",
        ),
        (lambda: rf.StructuredCodec(1, bs_ris_paths=3), "use at least 2"),
        (lambda: rf.StructuredCodec(4, ris_ue_paths=4).pilots(CHANNEL.geometry), "is for 2 x 4 paths"),
        (lambda: rf.PerfectGainsScheme(acquisition=rf.AngleError(1)), "no acquisition"),
    ],
)
def test_modules(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+realisations=5", "unknown key 'realisations'"),
        ("+channel.ris_size=5", "channel: .*ris_size"),
        ("+schemes.mmse.pilot=5", "schemes.mmse has the unknown key 'pilot'"),
        ("schemes.mmse.module.estimator._target_=risfdd_torch.Nothing", "estimator._target_.*Nothing"),
        ("pilots=7", "schemes.perfect_dpgi: num_selected=7 is above"),
        ("channel.ris_ue_paths=0", "ris_ue_paths must be"),
        ("bits=40", "too large for memory"),
        ("device=cuda:99", "use device=cpu"),
        ("precision=half", "single or double"),
        ("realizations=1", "realizations must be"),
        ("batch_size=0", "batch_size"),
        ("batch_size=100000000 realizations=100000000", "lower it or use batch_size=auto"),
        ("dnr_db=5", "sweeps dnr_db"),
        ("+sweep.seed=[1,2]", "--multirun"),
        ("+sweep.bit=[1,2]", "no value named bit"),
        ("+sweep.multistart_beamformer.starts=[2,3] schemes.no_feedback=null", "changes nothing"),
        ("reference=perfect_pg", "names no line"),
        ("plot.x=bit", "no config key"),
        ("+schemes.no_feedback.pilots=2", "pilots=2 has no effect"),
        ("plot.metrics=[rat]", "plot.metrics"),
    ],
)
def test_experiments_refuse_before_they_write(override, message, tmp_path):
    small = ["sweep.dnr_db=[10]", "schemes.mmse.bits=2", "schemes.proposed_all.bits=2"]
    with pytest.raises(ValueError, match=message):
        run_experiment("fig7", [*small, *override.split()], folder=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "overrides", "key"),
    [("factory", [], "data_dir"), ("paths", ["channel=file"], "channel.paths.path")],
)
def test_a_missing_value_is_asked_for(name, overrides, key, tmp_path):
    with pytest.raises(ValueError, match=f"add {key}="):
        run_experiment(name, overrides, folder=tmp_path)
