"""Configs and PSF tables as people and spreadsheets save them."""

import contextlib
import json
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deblur_cli.base.errors import SettingsError
from deblur_cli.files import yaml
from deblur_cli.files.table import parse_table
from deblur_cli.files.text import read_text
from deblur_cli.jobs.configs import read_config
from deblur_cli.jobs.loading import load_psf
from deblur_cli.settings.options import combine, parse_layer

TABLE = [[0, 0.125, 0], [0.25, 1, 0.5], [0, 0.001, 0]]
PLAIN = "0,0.125,0\n0.25,1,0.5\n0,0.001,0\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
CONFIG = "blur:\n  type: defocus\n  radius: 2.5\nnoise: 0.001\nsimulate: false\nfull_scale: 10\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    for name, text in (("psf.csv", PLAIN), ("a.yaml", CONFIG)):
        (tmp_path / name).write_bytes(f"# Größe\n{text}".replace("\n", newline).encode(encoding))
    assert load_psf(tmp_path / "psf.csv")[0].tolist() == TABLE
    assert str(read_config(tmp_path / "a.yaml")["blur"]) == "defocus:radius=2.5"


@pytest.mark.parametrize(
    ("name", "encoding"), [("ядро", "cp1251"), ("café", "cp1252"), ("měření", "cp1250"), ("写真", "cp932")]
)
def test_a_value_in_a_code_page_is_refused_and_never_misread(tmp_path, name, encoding):
    path = tmp_path / "a.yaml"
    path.write_bytes(f"seed: 1\nreference: {name}.png\n".encode(encoding))
    with pytest.raises(SettingsError, match=r"line 2: .*save the file as UTF-8"):
        read_config(path)
    path.write_bytes(f"# {name}\n".encode(encoding) + f"reference: {name}.png\n".encode())
    assert yaml.parse_mapping(read_text(path, 2**20))[0] == {"reference": f"{name}.png"}
    path.write_bytes(f"{name}\n{PLAIN}".encode(encoding))
    assert parse_table(read_text(path, 2**20)) == TABLE


@pytest.mark.parametrize("line", [0, 1, 2])
def test_a_stray_byte_in_a_number_names_its_line(tmp_path, line):
    rows = PLAIN.encode().split()
    rows[line] += b"\xa0"
    (tmp_path / "psf.csv").write_bytes(b"\n".join(rows))
    with pytest.raises(SettingsError, match=f"line {line + 1}: .*UTF-8"):
        load_psf(tmp_path / "psf.csv")


@pytest.mark.parametrize(
    "text",
    [
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ", "),
        PLAIN.replace("\n", ",,\n,,,,\n\n"),
        PLAIN.replace("0.001", "1E-3").replace("0.25", "25%"),
        "Measured PSF, lens 2,,\n\n" + PLAIN + "\nExported on Monday",
        "a,b,c\n" + PLAIN,
        "row,a,b,c\n1,0,0.125,0\n2,0.25,1,0.5\n3,0,0.001,0\n",
        "top,0,0.125,0\nmiddle,0.25,1,0.5\nbottom,0,0.001,0\n",
        "######\n# 3,3\n" + PLAIN.replace("\n", " # row\n"),
        PLAIN.replace(",", "\xa0"),
        "0,1,2\n" + PLAIN,
        ",0,1,2\n0,0,0.125,0\n1,0.25,1,0.5\n2,0,0.001,0\n",
        ",0,1,2\n-1,0,0.125,0\n0,0.25,1,0.5\n1,0,0.001,0\n",
        "row, a, b, c\n0, 0, 0.125, 0\n1, 0.25, 1, 0.5\n2, 0, 0.001, 0\nrun 1",
        "PSF 3 x 3 at 5 um\n" + PLAIN.replace(",", "\t"),
        "[[0, 0.125, 0],\n [0.25, 1, 0.5],\n [0, 0.001, 0]]",
    ],
)
def test_tables_read_as_the_clean_one(text):
    assert parse_table(text) == TABLE


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n4,,6\n", "line 2"),
        ("1;1,000\n2;3\n", "line 1.*1.000 or 1000"),
        ("1,2\n3,4,5\n", "line 1"),
        ("1,2,1\n2,x,2\n1,2,1", "line 2.*'x'"),
        ("hello", "no rows"),
        ("#DIV/0!,2,1\n2,4,2\n1,2,1", "line 1"),
        ("1,2,1\n2,4,2\n#N/A,#N/A,1", "line 3"),
        ("#N/A,#N/A,#N/A\n2,4,2\n1,2,1", "line 1.*#N/A"),
        ("1;2;1\n2;4;2\n#NV;#NV;#NV", "line 3.*#NV"),
        ("1 2 1\n2 4 2\nNA NA NA", "line 3.*NA"),
        ("#N/A,2,1\n#N/A,4,2\n#N/A,2,1", "line 1.*#N/A"),
        ("a,b,c\n1,2,1\n2,4,2\n3,6,3", "line 2.*row numbers or values"),
        ("1,2,3\n0.5,4,2\n3,6,3", "line 1.*column numbers or values"),
        ("0,25\n0,5\n0,25", "line 1.*decimal comma"),
    ],
)
def test_doubtful_tables_name_their_line(text, words):
    with pytest.raises(SettingsError, match=words):
        parse_table(text)


@pytest.mark.parametrize("label", ["0", "top"])
def test_one_row_under_numbered_columns_is_one_row(label):
    assert parse_table(f",0,1,2\n{label},0.25,0.5,0.25\n") == [[0.25, 0.5, 0.25]]


@pytest.mark.parametrize("title", ["psf", "psf,,", "Measured on Monday"])
def test_a_title_does_not_make_values_into_row_numbers(title):
    assert parse_table(f"{title}\n1,2,1\n2,4,2\n3,6,3\n") == [[1, 2, 1], [2, 4, 2], [3, 6, 3]]


@pytest.mark.parametrize(
    "text",
    [
        CONFIG.replace(" ", "\xa0"),
        '{\n\t"blur": {"type":"defocus","radius":2.5},\n\t"noise": 1e-3, "full_scale": 10, "mask": null\n}',
        CONFIG.upper(),
        CONFIG.replace("defocus", "Out_of_Focus")
        .replace("0.001", "1e-3")
        .replace("false", "no")
        .replace(": 10", ": 010"),
        CONFIG.replace(".", ",").replace("full_", "full-"),
        CONFIG.replace(": ", ":\t").replace("\n", " \t\n\n"),
        "---\nblur: defocus:radius=2,5\nnoise: {type: gaussian, sigma: '0.001'}\nfull scale: 10\nmask:\n",
    ],
)
def test_configs_read_as_the_clean_one(text):
    clean, ours = (combine(parse_layer(yaml.parse_mapping(each)[0])).to_config() for each in (CONFIG, text))
    assert ours == clean


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed: 1\nmethd: rn", "line 2: unknown key 'methd'; did you mean 'method'"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("blur:\n\ttype: box", "line 2.*not tabs"),
        ("blur:defocus", "line 1.*space after each colon"),
        ("lambda: 1,000", "line 1: lambda.*1.000 or 1000"),
        ('psf: "C:\\new\\t.png"', "single quotes"),
        ("blur: none\npsf: a.png", "keep one"),
        ("version: 2", "upgrade"),
        ("seed: !!python/object:os.getcwd []", "not supported"),
        ("set: " + "[" * 20 + "]" * 20, "nested deeper"),
        ("set: " + "[" * 5000, "nest"),
        ("a: &a [*a]", "aliases expand"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9)),
            "aliases expand",
        ),
    ],
    ids=range(13),
)
def test_bad_configs_name_file_line_and_cause(tmp_path, text, words):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(SettingsError, match=f"a.yaml: .*{words}"):
        read_config(tmp_path / "a.yaml")


PIECES = st.lists(
    st.sampled_from(
        [
            *"0123,.;:-e%\t\n\"'[]{}&*!|#? ",
            "blur",
            "psf",
            "methods",
            "set",
            "noise",
            ": ",
            "\n  ",
            "null",
            "\x07",
            "é",
        ]
    )
).map("".join)


@given(PIECES)
def test_any_text_gives_a_result_or_a_clean_error(text):
    with contextlib.suppress(SettingsError):
        assert len({len(row) for row in parse_table(text)}) == 1
    with contextlib.suppress(SettingsError):
        assert combine(parse_layer(yaml.parse_mapping(text)[0])).strength > 0


NAMES = st.lists(
    st.characters(codec="utf-8")
    | st.sampled_from([*"\xa0\u202f\u2028\x85\ufeff :#'\"😀", os.fsdecode(b"\xe9")]),
    min_size=1,
).map("".join)


@given(NAMES)
def test_any_name_survives_a_sidecar_and_a_report(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "sidecar"
    for text in (yaml.dump({"reference": name}), json.dumps({"reference": name})):
        path.write_text(text, "utf-8")
        assert yaml.parse_mapping(read_text(path, 2**20))[0] == {"reference": name}


def test_a_no_break_space_in_a_name_survives_simulate_and_restore(deblur, picture):
    deblur("simulate", picture("9.41\xa0AM\xa0- copy.png"), "-o", "blurred.png")
    assert deblur("restore", "blurred.png", "--method", "wiener", "--json").reports[0]["psnr"] > 15
