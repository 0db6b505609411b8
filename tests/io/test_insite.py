"""InSite-style text."""

from pathlib import Path

import numpy as np
import pytest

from risfdd_torch import io

FACTORY = Path(__file__).parents[3] / "shared" / "factory"
FACING = {"bs_orientation_deg": [90, 0, 0], "ris_orientation_deg": [-90, 0, 0]}
INCOMING = "90 1e-8 -30 270 30 120 0\r\n"
OUTGOING = "0 1e-8 -50 0 0 270 -30\r\n180 2e-8 -70 0 0 300 0\r\n<ue>\r\n<UE>\r\n\r\n0 1e-8 -10.0 0 0 270 0"


def read(folder, incoming=INCOMING, outgoing=OUTGOING, **options):
    (folder / "Info_BR.txt").write_bytes(incoming.encode())
    (folder / "Info_RM.txt").write_bytes(outgoing.encode())
    return io.read_insite(folder, **FACING, **options)


def test_columns_units_and_users(tmp_path):
    paths = read(tmp_path)
    assert paths.bs_ris_gain.item() == pytest.approx(1e-3j)
    assert paths.ris_ue_gain.flatten().tolist() == pytest.approx([1e-4, -1e-5, 0, 0, 1e-2, 0])
    assert paths.bs_departure[0, 0].tolist() == pytest.approx([0.75**0.5, 0.5, 0])
    assert paths.ris_arrival[0, 0].tolist() == pytest.approx([0.75**0.5, 0, 0.5])
    assert paths.ris_departure[0, 0].tolist() == pytest.approx([0.75**0.5, 0, -0.5])
    assert read(tmp_path, transmit_power_dbm=10).bs_ris_gain.item() == pytest.approx(1e-2j)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"outgoing": OUTGOING.replace("-70", "x")}, r"Info_RM.txt, line 2, column 3 \(power_dbm\)"),
        ({"outgoing": OUTGOING[:-2]}, "line 6, column 7: found 6"),
        ({"incoming": ""}, "Info_BR.txt holds no path"),
        ({"incoming": f"{INCOMING}<ue>\n{INCOMING}"}, "2 BS-RIS links for 3 users"),
    ],
)
def test_bad_files(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, **files)


def test_missing_files(tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(FileNotFoundError, match="Info_BR"):
            io.read_insite(folder, **FACING)


@pytest.mark.skipif(not FACTORY.is_dir(), reason="the factory data are absent")
def test_the_first_factory_paths_are_the_lines_of_sight():
    bs, ris, users = (np.loadtxt(FACTORY / f"{name}_pos.txt", skiprows=1) for name in ("AP", "RIS", "UE"))
    paths = io.read_insite(FACTORY, **FACING)
    first = io.PathSet(**{name: value[:, :1] for name, value in vars(paths).items()})
    bs_ris, ris_ue = (
        io.PathSampler(first, bs_shape=(2, 3), ris_shape=(3, 2), fading=False).each_user().matrices()
    )

    def wave(towards, shape, column_axis):
        rows, columns = np.indices(shape).reshape(2, -1, 1)
        offsets = rows * [0, 0, 1] + columns * column_axis
        return np.exp(1j * np.pi * (towards / np.linalg.norm(towards, axis=-1, keepdims=True)) @ offsets.T)

    expected = np.outer(wave(bs - ris, (3, 2), [1, 0, 0]), wave(ris - bs, (2, 3), [-1, 0, 0]))
    np.testing.assert_allclose((bs_ris[0] / bs_ris[0, 0, 0]).numpy(), expected, atol=2e-4)
    expected = wave(users - ris, (3, 2), [1, 0, 0])
    np.testing.assert_allclose((ris_ue / ris_ue[:, :1]).numpy().conj(), expected, atol=2e-4)
