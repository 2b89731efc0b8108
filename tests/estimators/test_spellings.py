"""Numbers, dates and categories as people type them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from shm_torch.estimators.inputs.spellings import category_key, read_dates, read_numbers, tidy


def read(reader, texts, style=None):
    return reader([tidy(text) for text in texts], style)


@pytest.mark.parametrize(
    "texts",
    [
        ["-1234.5", "12"],
        [" -1,234.50 ", "12.0"],
        ["-1234,5", "12"],
        ["-1.234,5", "12,0"],
        ["-1\N{NO-BREAK SPACE}234,5", "12"],
        ["-1'234.5", "+12"],
        ["\N{MINUS SIGN}1234.5", "\N{FULLWIDTH DIGIT ONE}\N{FULLWIDTH DIGIT TWO}"],
        ["(1,234.5)", "12"],
        ["1234.5-", "12"],
        ["-1.2345E+3", "1.2e1"],
        ["-$1,234.50", "$12"],
        ["-1.234,50 €", "12 €"],
        ["-1234.5%", "12%"],
        ["-1234.5 kg", "12KG"],
    ],
)
def test_numbers(texts):
    reading = read(read_numbers, texts)
    assert reading.values.tolist() == [-1234.5, 12] and reading.ambiguous is None


@pytest.mark.parametrize("text", ["?", "#DIV/0!", "about 5", "shop12", "1.2.3", "10-20", "1e999"])
def test_what_is_no_number(text):
    assert np.isnan(read(read_numbers, [text]).values).all()


def test_an_ambiguity_stands_until_a_text_or_the_fit_settles_it():
    assert read(read_numbers, ["12", "1,234"]).ambiguous == "1,234"
    assert read(read_numbers, ["1,234", "1,5"]).values.tolist() == [1.234, 1.5]
    assert read(read_numbers, ["1,234", "1.5"]).values.tolist() == [1234, 1.5]
    assert read(read_numbers, ["1,234"], ",").values.tolist() == [1.234]
    assert read(read_dates, ["01/02/2024"]).ambiguous == "01/02/2024"
    settled = read(read_dates, ["01/02/2024", "01/31/2024"])
    assert (settled.style, settled.ambiguous) == ("month first", None)


@pytest.mark.parametrize(
    ("text", "hour"),
    [
        *((text, 0) for text in ("2024-01-31", "2024/01/31", "31/01/2024", "1/31/2024", "1/31/24")),
        *((text, 0) for text in ("31.01.2024", "31 Jan 2024", "January 31st, 2024", "31-JAN-24")),
        ("2024-01-31T15:00:00Z", 15),
        ("2024-01-31 15:00:00.000", 15),
        ("2024-01-31T20:30:00+05:30", 15),
        ("2024-01-31T10:00:00-0500", 15),
        ("1/31/2024 3:00 PM", 15),
    ],
)
def test_dates(text, hour):
    reading = read(read_dates, [text])
    assert reading.values[0] == 1000 * datetime(2024, 1, 31, hour, tzinfo=UTC).timestamp()
    assert reading.ambiguous is None


@pytest.mark.parametrize("text", ["1.2.10", "2024-13-01", "lot 3 2024", "555-12-3456"])
def test_what_is_no_date(text):
    assert np.isnan(read(read_dates, [text]).values).all()


def test_categories_match_across_case_spaces_and_dtype():
    kinds = [
        ["New York", " new  york ", "NEW YORK."],
        [1, 1.0, "01", True, "TRUE"],
        [10, "10.0"],
        [0, False],
        [0.1, float(np.float32(0.1))],
        [None, np.nan, "", " "],
    ]
    keys = [{category_key(tidy(str(value))) for value in kind} for kind in kinds]
    assert all(len(each) == 1 for each in keys) and len(set.union(*keys)) == len(kinds)
