import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.text import parse_angles, read_text


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "angles.txt"
    path.write_bytes(f"Kulma ä (°){line_end}{line_end}1{line_end}".encode(encoding))
    assert read_text(path) == "Kulma ä (°)\n\n1\n"


def test_binary_and_missing_files(tmp_path):
    (tmp_path / "binary").write_bytes(b"\x89PNG\0\0\x81")
    with pytest.raises(InputError, match=r"^binary: this is not a text file"):
        read_text(tmp_path / "binary")
    with pytest.raises(InputError, match=r"^absent: .*No such file"):
        read_text(tmp_path / "absent")


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("-10\n22.5\n45\n", None),
        ("  −10 22.5\t45  ", None),
        ("[-10, 22.5, 4.5e1]", None),
        ("-10,22.5,45", None),
        ("-10;22,5;45;", None),
        ("-10,0 22,5 45,0", None),
        ("-10\n22,5\n45", None),
        ("-10,0\n22,5\n45,0", None),
        ('"-10,0"\n"22,5"\n"45,0"', None),
        ("-10°\n22.5°\n45°", "deg"),
        ("Scan 3 of 2024\n\nAngle [rad]\n-10\n\n22.5 # paused\n45", "rad"),
        ("# theta_deg\n-10\n22.5\n45", "deg"),
        ("1 -10\n2 22.5\n3 45", None),
        ("0,-10\n1,22.5\n2,45", None),
        ("file,angle_deg,time\na.tif,-10,0.1\nb.tif,22.5,0.2\nc.tif,45,0.3", "deg"),
        ("view,angle,note\n0,-10,ok\n1,22.5,beam dip; repeated | 2\n2,45,ok", None),
        ('view,angle,note\n0,-10,"a; b"\n1,22.5,"c; d"\n2,45,"e; f"', None),
        ("view\tangle\tnote\n0\t-10\tok\n1\t22,5\tdip; again, later\n2\t45\tok", None),
        ("view;angle;note\n0;-10;ok\n1;22,5;dip, again | later\n2;45;ok", None),
        ("Nr;Winkel (°);Zeit\n1;-10;0,1\n2;22,5;0,2\n3;45;0,3\n;;", "deg"),
    ],
)
def test_ways_to_write_three_angles(text, unit):
    rows, named = parse_angles(text, {3})
    assert (np.concatenate(rows).tolist(), named) == ([-10, 22.5, 45], unit)


@given(
    angles=st.lists(st.floats(-720, 720), min_size=3, max_size=9),
    marks=st.sampled_from([".\n", ",\n", ".,", ",;", ". ", ",\t"]),
)
def test_any_numbers_come_back(angles, marks):
    text = "angle\n" + marks[1].join(repr(angle).replace(".", marks[0]) for angle in angles)
    assert np.concatenate(parse_angles(text, {len(angles)})[0]).tolist() == angles


def test_the_header_or_the_count_tells_what_a_comma_is():
    assert parse_angles("view,angle\n0,0\n1,5\n2,10", {3})[0] == [[0], [5], [10]]
    assert parse_angles("0,90\n30,120\n60,150", {6})[0] == [[0, 90], [30, 120], [60, 150]]
    assert parse_angles("0,0\n1,0\n2,0", {3})[0] == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,5\n2,10", "decimal comma, or a running number"),
        ("0\n1\nten\n3", "line 3 has 'ten'"),
        ("nan\n1\n2", "line 1 has 'nan'"),
        ("n;angle\n1;0\n2;\n3;4", "line 3 has ''"),
        ("angle\n", "no angles"),
    ],
)
def test_unclear_lists_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_angles(text, {3})
