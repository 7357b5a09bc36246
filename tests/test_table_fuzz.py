"""The reader of text tables may refuse, with a reason. It may never misread or crash."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import jaxstrang as js

MANY = settings(max_examples=10_000 if settings.get_current_profile_name() == "thorough" else 400)
DECIMALS = st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0, -1.0, 0.5])
SHAPES = st.tuples(st.integers(2, 5), st.integers(2, 5))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content)
        return js.read_field(path, **options)

    return read


@st.composite
def saved_tables(draw, values=DECIMALS, styles=("{!r}", "{:.3f}", "{:.6e}", "{:+.2E}")):
    """A file's bytes, and the numbers that were written into it."""
    separator = draw(st.sampled_from([",", ";", "\t", " ", ", ", "   "]))
    style = draw(st.sampled_from(styles))
    rows = draw(arrays(float, SHAPES, elements=values, fill=st.nothing())).tolist()
    cells = [[style.format(value) for value in row] for row in rows]
    expected = np.array(cells, float)
    if draw(st.booleans()):
        i, j = (draw(st.integers(0, n - 1)) for n in expected.shape)
        missing = ["NaN", "nan", "NA"] + [""] * bool(separator.strip(" "))
        cells[i][j], expected[i, j] = draw(st.sampled_from(missing)), np.nan
    if "," not in separator and draw(st.booleans()):
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    names = [f"c{j}" for j in range(expected.shape[1])]
    labels = draw(st.sampled_from(["none", "names", "pandas", "R"]))
    if labels == "R":
        cells = [names, *([f'"{i}"', *row] for i, row in enumerate(cells, 1))]
    if labels == "names":
        cells = [names, *cells]
    if labels == "pandas":
        top = ["", *(name[1:] for name in names)]
        cells = [top, *([str(i), *row] for i, row in enumerate(cells))]
    above = draw(st.lists(st.sampled_from(["# t = 1.5", "% by hand", "", "Field at rest"])))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    text = ending.join([*above, *map(separator.join, cells)]) + draw(st.sampled_from([ending, ""]))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), expected


def reason_for_refusal(read, content, **options):
    """The field and None, or None and the message."""
    try:
        return read(content, **options), None
    except ValueError as error:
        return None, str(error)


@MANY
@given(saved_tables())
def test_a_table_of_decimals_reads_as_written(read, table):
    content, expected = table
    field, reason = reason_for_refusal(read, content)
    if reason:  # Only an empty corner, beside what could be coordinates, leaves a doubt.
        assert np.isnan(expected[0, 0])
        assert "coordinates" in reason
    else:
        assert_array_equal(field, expected, strict=True)


@MANY
@given(saved_tables(st.integers(-3, 12).map(float), ["{:.0f}"]))
def test_a_table_of_whole_numbers_reads_as_written_or_asks_about_labels(read, table):
    assume(not np.isnan(table[1][0, 0]))  # An empty corner beside a count is how labels are told.
    field, reason = reason_for_refusal(read, table[0])
    if reason:
        assert "header=" in reason
    else:
        assert_array_equal(field, table[1], strict=True)


@MANY
@given(
    st.binary(max_size=40) | st.text('01.,;\t -e#"a\n\n\r²', max_size=60).map(str.encode),
    st.sampled_from([None, True, False]),
)
def test_any_bytes_give_a_field_or_a_reason(read, content, header):
    field, reason = reason_for_refusal(read, content, header=header)
    if reason:
        assert "damaged" not in reason  # That is what a crash would be reported as.
    else:
        assert (field.dtype, field.ndim in (1, 2), field.size > 0) == (np.float64, True, True)
