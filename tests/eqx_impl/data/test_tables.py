"""A table as people save it must give exactly the clean table's result, or a clear refusal."""

import gzip
import re

import numpy as np
import openpyxl
import pytest

from eqx_impl import InputError
from eqx_impl.data import samples as limits
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_more, read_source

INPUTS = [[i * 1.25 - 3, 0.5 + i % 7, float(1000 + 37 * i)] for i in range(24)]
LABELS = ["Bär", "crème", "fox"] * 8
HEADER = "length,width,mass,label"
ROWS = [f"{a},{b},{c:.0f},{label}" for (a, b, c), label in zip(INPUTS, LABELS, strict=True)]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": re.sub(r";1(\d{3});", r";1.\1;", SEMICOLONS),
    "Excel's separator line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "empty rows": "\n" + CLEAN.replace("fox\n", "fox\n\n,,,\n"),
    "empty margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "title": "Animals of 2024,,,\n\nMeasured, weighed, named\n" + CLEAN,
    "index": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "R's row names": "\n".join([HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS))]),
    "no header": "\n".join(ROWS),
    "no header, decimal commas": SEMICOLONS.split("\n", 1)[1],
    "numbered header": "\n".join(["0,1,2,3", *ROWS]),
    "upper case": CLEAN.replace(HEADER, HEADER.upper()),
    "minus sign": CLEAN.replace("-", "−"),
}


def save(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(folder, content, name="table.csv", **options):
    return read_source(DataOptions(dataset=save(folder, content, name), **options))


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_values(tmp_path, form):
    samples = read(tmp_path, SAVED[form]).train
    assert samples.inputs.tolist() == INPUTS
    assert samples.targets[:, 0].tolist() == LABELS


def test_a_gzipped_table_is_read(tmp_path):
    assert read(tmp_path, gzip.compress(CLEAN.encode()), "t.csv.gz").train.inputs.tolist() == INPUTS


def test_a_guessed_code_page_is_announced_and_can_be_named(tmp_path, caplog):
    content = CLEAN.replace("Bär", "żubr").replace("è", "e").encode("cp1250")
    read(tmp_path, content)
    assert "Windows-1252" in caplog.text
    assert read(tmp_path, content, encoding="cp1250").train.targets[0, 0] == "żubr"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-1.75,1.5", "-1.75,"), "row 3, column 'width': the value is missing"),
        (CLEAN.replace("-1.75,1.5", "-1.75,n/a"), "row 3, column 'width': the value is missing"),
        (CLEAN.replace("-1.75,1.5", "-1.75,wide"), "row 3, column 'width': 'wide' is not a number"),
        ("a,label\n1,0\n2,1\n3,x\n", "row 4, column 'label': 'x' is not a number"),
        (CLEAN.replace("-1.75,1.5", "-1.75,inf"), "row 3, column 'width': 'inf' is not a number"),
        (CLEAN.replace("-3.0,0.5,1000", "-3.0,,"), "row 2, column 'width': the value is missing"),
        (CLEAN.replace("1037,crème", "1037,"), "row 3, column 'label': the target is missing"),
        (CLEAN.replace("1037,crème", "1037"), "row 3, column 4: the row has 3 cells"),
        (CLEAN.replace("1037,crème", "1037,crème,9"), "row 3, column 5: the row has 5 cells"),
        (CLEAN.replace("1037,crème", '1037,"crème'), "row 3: a quotation mark is not closed"),
        ("\n".join(ROWS).replace("-3.0", "NA"), "row 1, column 1: the value is missing"),
        (SEMICOLONS.replace("-1,75", "-1.75"), "row 3, column 'length': '-1.75' has another"),
        (
            "a;label\n1.234;x\n2.500;y\n",
            "row 2, column 'a': '1.234' may be a fraction or thousands",
        ),
        ("a,label\n1,0\n2,1\n3,?\n", "row 4, column 'label': the target is missing"),
        (re.sub("crème|fox", "Bär", CLEAN), "column 'label': there is only one class"),
        (CLEAN.replace("mass", "class"), "could be any of 'class', 'label'"),
        (CLEAN.replace("label", "animal"), "--target"),
        (CLEAN.replace("mass", "width"), "two columns are named 'width'"),
        ("0,1.5,1\n1,2.5,0\n" * 9, "unclear without a header"),
        ("a,label\n" + "".join(f"0.5,{i * 3}\n" for i in range(30)), "--task regression"),
        (CLEAN.encode().replace("ä".encode(), b"\xe4", 1), "row 2: the text is not valid UTF-8"),
        (HEADER, "no rows"),
        ("", "is empty"),
        (b"PK\3\4\0\0\1\2\0\7\10\11\12\13\14\15\16\17" * 2, "not a text table"),
    ],
)
def test_a_broken_or_ambiguous_table_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        prepare(read(tmp_path, content), DataOptions(missing="refuse"))
    assert "table.csv" in str(error.value)


def test_columns_are_chosen_by_name_or_number(tmp_path):
    samples = read(tmp_path, CLEAN, target="MASS,2", ignore="label").train
    assert samples.inputs.tolist() == [row[:1] for row in INPUTS]
    assert samples.targets.tolist() == [[row[2], row[1]] for row in INPUTS]
    with pytest.raises(InputError, match="Did you mean 'mass'"):
        read(tmp_path, CLEAN, target="mas")


def test_codes_keep_their_spelling(tmp_path):
    assert read(tmp_path, "a,y\n1,007\n2,7\n").train.targets[:, 0].tolist() == ["007", "7"]


@pytest.mark.parametrize("header", [True, False])
def test_kaggle_s_mnist_layout_is_scaled_as_pixels(tmp_path, header):
    pixels = np.random.default_rng(0).integers(0, 256, (30, 64))
    rows = [["label", *(f"pixel{i}" for i in range(64))]] * header
    rows += np.column_stack([np.arange(30) % 3, pixels]).tolist()
    source = read(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
    assert source.train.inputs.tolist() == pixels.tolist()
    assert prepare(source, DataOptions()).encoding.input_scaling.scale == (255,)


def test_a_second_file_is_matched_to_the_training_columns(tmp_path):
    layout = read(tmp_path, CLEAN).train.layout

    def more(content):
        return read_more(str(save(tmp_path, content, "new.csv")), DataOptions(), layout, False)

    for content in ("Mass,length,width\n3,1,2", "1,2,3", "1,2,3,fox", f"{HEADER}\n1,2,3,"):
        assert more(content).inputs.tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="no column 'mass'"):
        more("length,width,weight\n1,2,3")


def test_a_file_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 9), "bomb.csv.gz")


def test_a_workbook_is_read_like_its_csv(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported in June"])
    sheet = book.create_sheet("animals")
    for row in (
        ["Animals"],
        [],
        HEADER.split(","),
        *([*x, y] for x, y in zip(INPUTS, LABELS, strict=True)),
    ):
        sheet.append([None, *row])
    book.create_sheet("notes").append(["Weighed in May"])
    book.save(tmp_path / "book.xlsx")
    for name in ("book.xlsx", "book.xlsx:animals"):
        found = read_source(DataOptions(dataset=tmp_path / name))
        assert found.fingerprint() == read(tmp_path, CLEAN).fingerprint()
    with pytest.raises(InputError, match="no sheet 'plants'"):
        read_source(DataOptions(dataset=tmp_path / "book.xlsx:plants"))
    with pytest.raises(InputError, match="not a readable"):
        read(tmp_path, CLEAN, "text.xlsx")
