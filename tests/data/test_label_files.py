"""`labels.csv` as people and spreadsheets save it."""

import pytest
from picture_files import fill

from tabconv_pl import TabConvError
from tabconv_pl.data.folders import read_folder


def labels_in(root, split="test"):
    splits, classes = read_folder(root, None, hold_out=False)
    files = splits[split]
    return {path.name: classes[label] for path, label in zip(files.paths, files.labels, strict=True)}


SAVED_AS = {
    "plain": "file,label\nimages/0.png,7\nimages/1.PNG,12\nimages/2.png,7\n",
    "no heading, bare names": "0.png 7\n1.png  12 \n2.png 7",
    "ids": "id,digit\n0,7\n1,12\n2,7\n",
    "the class first, among others": 'Label,author,file\n7,"A, B",0.png\n12,C,1.PNG\n7,D,2.png\n',
    "pandas": ",file,label\n0,0.png,7.0\n1,1.PNG,12.0\n2,2.png,7.0\n",
    "a spreadsheet": "My pictures;;\r\n\r\nfile;class;\r\nimages\\0.png; 7;\r\n;;\r\n1.PNG;12;\r\n./2.png;07;\r\n",
    "NumPy": "0 7.000000e+00\n1 1.200000e+01\n2 7.000000e+00\n",
    "tabs": "file\tlabel\r0.png\t7\r1.PNG\t12\r2.png\t7\r2.png\t7\r",
}


@pytest.mark.parametrize("kind", SAVED_AS)
def test_each_picture_gets_its_class(kind, tmp_path):
    fill(tmp_path, {"images": 3})
    (tmp_path / "labels.csv").write_bytes(SAVED_AS[kind].encode())
    assert labels_in(tmp_path) == {"0.png": "7", "1.PNG": "12", "2.png": "7"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_a_picture_without_a_class(encoding, tmp_path, caplog):
    fill(tmp_path, {"": 3})
    (tmp_path / "Labels.csv").write_bytes("0.png,café\n1.PNG,green tea\n2.png,\n".encode(encoding))
    assert labels_in(tmp_path) == {"0.png": "café", "1.PNG": "green tea"}
    assert "1 pictures have no class" in caplog.text


def test_classes_that_look_alike_are_pointed_out(tmp_path, caplog):
    fill(tmp_path, {"": 2})
    (tmp_path / "labels.csv").write_text("0.png,cat\n1.PNG,Cat.\n")
    assert len(set(labels_in(tmp_path).values())) == 2
    assert "'Cat.' and 'cat' are taken for two classes" in caplog.text


def test_one_file_serves_several_splits(tmp_path):
    fill(tmp_path, {"train": 1, "test": 1})
    (tmp_path / "labels.csv").write_text("train/0.png,cat\ntest/0.png,dog\n")
    assert [labels_in(tmp_path, split) for split in ("train", "test")] == [{"0.png": "cat"}, {"0.png": "dog"}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.png,cat\n", "line 1: '0.png' may be"),
        ("1.png,cat\n1.png,dog\n", "line 2: '1.png' has a second class"),
        ("1.png;1.000\n", "line 1: the class '1.000' is ambiguous"),
        ("file,a,b\n1.png,cat,dog\n", "heading `label`"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause, tmp_path):
    fill(tmp_path, {"train": 2, "test": 1})
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(TabConvError, match=cause):
        read_folder(tmp_path, None)


def test_a_list_of_class_names_is_no_label_file(tmp_path, caplog):
    fill(tmp_path, {"": 5})
    (tmp_path / "labels.txt").write_text("cat\ndog\n")
    assert read_folder(tmp_path, None)[1] == []
    assert "is not used" in caplog.text
