from pathlib import Path

import pytest

from host_tools.errors import InputError
from host_tools.montages import BUILT_IN, load_montage
from tests.support.intan import intan_node

THREE = {0: "Fp1", 1: "C3", 2: "Oz"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("lines.txt", "Fp1\r\nC3 \r\n\r\nOz\r\n"),
        ("line.txt", "Fp1, C3, Oz"),
        ("words.txt", "# my cap\nFp1 C3 Oz\n"),
        ("pasted.txt", "```\nMy cap:\nFp1\nC3\nOz\t\n```"),
        ("headed.csv", "Channel\nFp1\nC3\nOz"),
        ("from0.csv", "2,Oz\n0,Fp1\n1,C3\n"),
        ("from1.txt", "1 Fp1\n2  C3\n3 Oz\n"),
        ("reversed.csv", "Fp1,1\nC3,2\nOz,3\n"),
        ("excel.csv", 'sep=;\nMy cap;;\n"Channel #";"Label";x\n1;Fp1;0,5\n2;C3;0,1\n3;Oz;-1\n;;\n'),
        ("pandas.csv", ",label\n0,Fp1\n1,C3\n2,Oz\n"),
        ("intan.csv", "channel,name\nA-000,Fp1\nA-001,C3\nA-002,Oz\n"),
        ("sub-01_channels.tsv", "name\ttype\tunits\nFp1\tEEG\tuV\nC3\tEEG\tuV\nOz\tEEG\tuV\n"),
        ("cap.locs", "1\t-18\t0.51\tFp1.\n2\t-90\t0.26\tC3..\n3\t180\t0.5\tOz..\n"),
        ("cap.ced", "Number\tlabels\ttheta\t\n1\tFp1\t-18\t\n2\tC3\t-90\t\n3\tOz\t180\t\n"),
        ("cap.sfp", "FidNz 0 9 -2\nFp1 -2.7 8.3 1\nC3 -6 0 6\nOz 0 -9 1e-1\n"),
        ("cap.elc", "NumberPositions= 4\nPositions\n1 2 3\nLabels\nLPA\nFp1\nC3 Oz\n"),
        ("cap.json", '["Fp1", "C3", "Oz"]'),
        ("map.json", '{"1": "Fp1", "2": "C3", "3": "Oz"}'),
        (
            "cap.bvef",
            '<?xml version="1.0" encoding="UTF-8"?><Electrodes><Electrode><Name>GND</Name></Electrode>'
            + "".join(
                f"<Electrode><Name>{THREE[n]}</Name><Number>{n + 1}</Number></Electrode>" for n in THREE
            )
            + "</Electrodes>",
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert load_montage(str(tmp_path / name)) == THREE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it has 0 labels"),
        ("Cz\nPz\nCz\n", "'Cz' is given twice"),
        ("0,Cz\n0,Pz\n", "input 0 twice"),
        ("channel,label\n4,Cz\n5,Pz\n", "count from 0 or from 1"),
        ("input,label\n0,Cz\nx,Pz\n", "'x', beside 'Pz'"),
        ("Cz,red\nPz,blue\n", "columns are unclear"),
        ("Fp1, Fp2\nC3, C4\nOz\n", "columns are unclear"),
        ("[1, 2", "cannot be used as a montage"),
    ],
)
def test_a_file_that_could_mislabel_a_channel_is_refused(tmp_path, text, message):
    (tmp_path / "cap.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_montage(str(tmp_path / "cap.csv"))


def test_labels_may_hold_spaces_and_numbers(tmp_path):
    (tmp_path / "cap.txt").write_text("EEG 1\nEEG 2\n-\nCA1 3\n")
    assert load_montage(str(tmp_path / "cap.txt")) == {0: "EEG 1", 1: "EEG 2", 3: "CA1 3"}


def test_files_that_come_with_mne_give_the_labels_that_mne_reads():
    mne = pytest.importorskip("mne")
    folder = Path(mne.__file__).parent / "channels" / "data" / "montages"
    for name in ("biosemi32.txt", "easycap-M1.txt", "GSN-HydroCel-32.sfp", "mgh60.elc"):
        expected = mne.channels.make_standard_montage(Path(name).stem).ch_names
        assert list(load_montage(str(folder / name)).values()) == expected, name
    standard = set(mne.channels.make_standard_montage("biosemi64").ch_names)
    assert set(BUILT_IN["10-10-64"].split()) == standard
    assert set(BUILT_IN["10-20"].split()) < set(BUILT_IN["10-10-32"].split()) < standard


def test_a_montage_chooses_and_labels_the_channels(tmp_path):
    def stream(**front_end):
        with intan_node(**front_end) as node:
            return node.firmware.front_end.channels, node.firmware.plan["streams"][0]["labels"]

    assert stream(montage="10-20") == (list(range(19)), BUILT_IN["10-20"].split())
    assert stream(montage="10/20", channels=[9, 0], aux=1) == ([9, 0], ["Cz", "Fp1", "A-AUX1"])
    (tmp_path / "cap.csv").write_text("input,label\n12,CA1 deep\n4,mPFC\n5,n/a\n")
    assert stream(montage=str(tmp_path / "cap.csv")) == ([4, 12], ["mPFC", "CA1 deep"])
    with pytest.raises(InputError, match="includes input 19, but the montage 10-20 has no label"):
        stream(montage="10-20", channels=32)
    with pytest.raises(InputError, match="neither a file nor one of 10-20"):
        stream(montage="10-30")
