"""Text logs as people save them: read like the clean file, or refused with the place and fix."""

import csv
import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs
from gym_taskexp.logs.formats import file_types

CLEAN = "t,x,v,u\n0,1.5,-2,0.25\n0.5,2.5,1250.5,-1\n1,3.5,4e-3,0\n"
STATES = [[1.5, -2], [2.5, 1250.5], [3.5, 0.004]]
INPUTS = [[0.25], [-1]]
BODY = CLEAN.split("\n", 1)[1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SEEDED = settings(derandomize=True, max_examples=60, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "log.csv"

    def write_and_read(content, states=("x", "v"), inputs="u", **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_logs(path, states, inputs, **options)

    return write_and_read


def assert_clean(trajectories):
    (trajectory,) = trajectories
    assert trajectory.states.tolist() == STATES
    assert trajectory.inputs.tolist() == INPUTS


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Prüfstand\n" + CLEAN).encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", ", ", " ", "   ")},
    "no final newline": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands with decimal commas": GERMAN.replace("1250,5", "1.250,5"),
    "typographic minus": CLEAN.replace("-2", "−2"),
    "minus as in accounts": CLEAN.replace("-2", "(2)").replace("-1", "1-"),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "quoted names": '"t", "x" ,\'v\',"u"\n' + BODY,
    "spaces and case": " T , X,V ,U\n" + BODY,
    "title": "Rig 3, 12 May\nrate,100,,\n\n" + CLEAN,
    "units": "t,x,v,u\ns,m,m/s,1\n" + BODY,
    "savetxt": ("# " + CLEAN).replace(",", " "),
    "comment": CLEAN.replace("\n1,", "\n# paused, briefly\n1,"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n"),
    "trailing separators below the header": "t,x,v,u\n" + BODY.replace("\n", ",,\n"),
    "notes": 't,x,v,u,note\n0,1.5,-2,0.25,"a; b,\nc"\n0.5,2.5,1250.5,-1\n1,3.5,4e-3,0,inf\n',
    "unused dates": CLEAN.replace("\n", ",01.03.2024 12:00:00\n").replace(
        "u,01.03.2024 12:00:00", "u,date"
    ),
    "empty last input": CLEAN.replace(",0\n", ",\n"),
    "no last input": CLEAN.replace(",0\n", "\n"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(read, form):
    assert_clean(read(FORMS[form], time="t"))
    assert_clean(read(FORMS[form], [1, "2"], [3]))


@pytest.mark.parametrize("top", ["", "Rig 3\n", "rate,100\n"])
def test_a_file_without_a_header_is_read_by_number(read, top):
    assert_clean(read(top + BODY, [1, 2], 3))


def test_digits_are_a_name_before_they_are_a_number(read):
    content = ",0,1\n0,1.5,0.25\n1,2.5,0.5\n"
    assert read(content, "0", "1")[0].states.tolist() == [[1.5], [2.5]]
    assert read(content, 0, 1)[0].states.tolist() == [[0], [1]]


def test_an_exact_name_wins(read):
    assert_clean(read("X,x,v,u\n" + BODY))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("T °C", "cp1252"), ("Ток", "cp1251"), ("温度", "cp932"), ("µm", "cp850")],
)
def test_the_code_page_is_the_one_that_spells_the_names(read, name, encoding):
    assert_clean(read(CLEAN.replace("x", name).encode(encoding), [name, "v"]))


def test_a_stray_byte_does_not_garble_the_names(read):
    assert_clean(read(b"Rig \xff\n" + CLEAN.replace("x", "θ").encode(), ["θ", "v"]))


def test_dates_with_spaces_do_not_make_spaces_the_delimiter(read):
    content = "1 Mar 2024 12:00:00,1.5,1\n1 Mar 2024 12:00:01,2,0\n"
    assert read(content, 1, 2)[0].states.tolist() == [[1.5], [2]]


def test_an_unusual_encoding_can_be_given(read):
    content = CLEAN.replace("x", "Ток").encode("koi8-r")
    with pytest.raises(InputError, match="--encoding"):
        read(content, ["Ток", "v"])
    assert_clean(read(content, ["Ток", "v"], encoding="koi8-r"))


@pytest.mark.parametrize(("decimal", "first"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_thousands(read, decimal, first):
    content = "x;u\n1,234;1\n2,345;1\n"
    with pytest.raises(InputError, match=r"line 2, column 'x': in '1,234'.*--decimal"):
        read(content, "x")
    assert read(content, "x", decimal=decimal)[0].states[0, 0] == first


REFUSALS = {
    "word": (CLEAN.replace("2.5", "err"), "line 3, column 'x': 'err' is not a number"),
    "word in the first row": (CLEAN.replace("1.5", "err"), "line 2, column 'x': 'err'"),
    "CR CR LF is one line": (CLEAN.replace("2.5", "?").replace("\n", "\r\r\n"), "line 3, "),
    "underscore": (CLEAN.replace("2.5", "2_5"), "'2_5' is not a number"),
    "inf": (CLEAN.replace("2.5", "-inf"), "line 3, column 'x': '-inf' is not finite"),
    "overflow": (CLEAN.replace("2.5", "1e999"), "'1e999' is not finite"),
    "mixed marks": (GERMAN.replace("2,5", "2.5"), "line 3, column 'x': '2.5' does not fit"),
    "lone thousands": (CLEAN.replace("1250.5", '"1,250"'), "'1,250' is ambiguous"),
    "unquoted thousands": (CLEAN.replace("1250.5", "1,250.5"), "line 3: .* has 5 cell"),
    "unquoted decimal commas": (CLEAN.replace(".", ","), "line 2: .* decimal commas"),
    "short row": (CLEAN.replace("2.5,", ""), "line 3: .* has 3 cell"),
    "name with a space": ("t s x v u\n" + BODY.replace(",", " "), "quote names"),
    "cut off": (CLEAN[:-6], "line 4: the last line, '1,3.5,4', is cut short"),
    "open quote": (CLEAN.replace("2.5", '"2.5'), "line 3: .*quotes"),
    "header in another order": (CLEAN + CLEAN.replace("x,v", "v,x"), "line 5, column 'x': 'v'"),
    "on beside a level": (CLEAN.replace("0.25", "on"), "line 2, column 'u': 'on' stands among"),
    "dead sensor": (CLEAN + "2,err,err,err\n" * 60, "line 5, column 'x': 'err'"),
    "repeated name": ("x,x,v,u\n" + BODY, r"'x' matches columns \[0, 1\]"),
    "unknown name": (CLEAN.replace("x", "x1"), "did you mean 'x1'"),
    "no header": (BODY, "no header"),
    "empty column": ("x,v,u\n1,,2\n3,,4\n", "column 'v' has no values"),
    "only a header": ("t,x,v,u\n", "no rows of numbers"),
    "one row": ("x,v,u\n1,2,3\n", "no transition"),
    "empty": (" \n", "is empty"),
    "Excel": (b"PK\x03\x04\x14\x00", "Excel"),
    "zeros after a power cut": (CLEAN + "\0" * 64, "line 5: the byte 0x00"),
    "half a character": (CLEAN.encode("utf-16")[:-1], "not utf-16 text"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_what_is_wrong_is_refused_in_one_line_that_names_the_file(read, case):
    content, message = REFUSALS[case]
    with pytest.raises(InputError, match=message) as caught:
        read(content)
    assert "log.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_one_number_with_both_marks_settles_the_others(read):
    (run,) = read('x,u\n"1,250.5",0\n"2,500",0\n', "x")
    assert run.states.tolist() == [[1250.5], [2500]]


def test_a_spreadsheet_error_is_a_missing_value(read):
    (run,) = read("x,u\n1,0\n#DIV/0!,0\n3,0\n", "x", keep_missing=True)
    np.testing.assert_array_equal(run.states[:, 0], [1, np.nan, 3])


def test_a_mistyped_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match=r"line 1, column 0: '1\.5x'"):
        read("1.5x,2\n3,4\n5,6\n", 0, 1)


def test_line_numbers_hold_deep_in_a_file(read):
    count = 1000
    with pytest.raises(InputError, match=f"line {count + 2}, column 'v'"):
        read("x,v,u\n" + "1.5,2,3\n" * count + "1,two,3\n")


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(file_types, "MAX_BYTES", len(CLEAN) - 1)
    with pytest.raises(InputError, match="past the limit"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": []}, "states is"),
        ({"states": {"x", "v"}}, "give a list"),
        ({"states": [-1]}, "states holds -1"),
        ({"inputs": [True]}, "inputs holds True"),
        ({"inputs": 4}, "no column 4: give a number from 0 to 3"),
        ({"inputs": "X"}, "given twice"),
        ({"decimal": ";"}, "decimal is ';'"),
        ({"encoding": "klingon"}, "encoding is 'klingon'"),
        ({"sample_time": 0, "time": "t"}, "sample_time is 0"),
        ({"sample_time": 1}, "--time"),
    ],
)
def test_bad_arguments_are_refused(read, arguments, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **arguments)


@SEEDED
@given(
    table=arrays(
        float, st.tuples(st.integers(2, 6), st.just(3)), elements=st.floats(-1e300, 1e300)
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", ",,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    has_header=st.booleans(),
)
def test_any_table_comes_back_exactly(
    tmp_path_factory, table, marks, quoting, encoding, has_header
):
    delimiter, decimal = marks
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerows([["x", "v", "u"]] if has_header else [])
        writer.writerows([f"{value:.17e}".replace(".", decimal) for value in row] for row in table)
    (trajectory,) = read_logs(path, [0, 1], 2)
    np.testing.assert_array_equal(trajectory.states, table[:, :2])
    np.testing.assert_array_equal(trajectory.inputs, table[:-1, 2:])


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(SEEDED, max_examples=200)
@given(at=st.integers(0, len(CLEAN)), junk=st.text('0,;. \t\n"#-e:x\0é', max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, at, junk):
    try:
        trajectories = read(CLEAN[:at] + junk + CLEAN[at + 1 :], time="t")
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert 1 <= sum(map(len, trajectories)) <= 2


FOOTERS = [
    "Total,,,\n",
    "Sum,7.5,1248.504,-0.75\n",
    "\nMin,1.5,-2,-1\nMax,3.5,1250.5,0.25\n",
    "End of log",
    "Total (3 rows),1,2,3\n",
    "-----\n3 rows written\nSamples,3\n",
    "1.5,Logging stopped\n",
    '"Exported by Rig 3, version 2"\n',
]


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_skipped_and_said(read, footer, time):
    with pytest.warns(match=r"skipped \d row.* of text or totals \(.*log.csv, line [56]\)"):
        assert_clean(read(CLEAN + footer, time=time))


def test_totals_need_no_label(read):
    with pytest.warns(match="totals .*line 14"):
        (run,) = read("x,u\n" + "1.5,2\n" * 12 + "18,24\n", "x")
    assert run.states.tolist() == [[1.5]] * 12


def test_a_repeated_header_starts_a_run_unless_the_times_carry_on(read):
    with pytest.warns(match=r"1 repeated header.*line 4"):
        assert_clean(read(CLEAN.replace("\n1,", "\nt,x,v,u\n1,"), time="t"))
    session = "Rig 3\nt,x,v,u\ns,m,m/s,V\n" + BODY + "Total,,,\n"
    for time in (None, "t"):
        with pytest.warns(match="1 repeated header") as caught:
            first, second = read(session + "\ufeff" + session, time=time)
        assert_clean([first])
        assert_clean([second])
        assert second.lines.tolist() == [11, 12, 13]
        assert first.source != second.source
        assert len(caught) == 1


@pytest.mark.parametrize("pair", ["True False", "ON off", "WAHR FALSCH", "yes no", "1 false"])
def test_switches_are_ones_and_zeros(read, pair):
    on, off = pair.split()
    (run,) = read(f"x,u\n1.5,{on}\n2,{off}\n3,{on}\n4,{off}\n", "x")
    assert run.inputs[:, 0].tolist() == [1, 0, 1]


@pytest.mark.parametrize("name", ["=1+1", "-x", "+1", "@a", "007", "a\nb", 'a "b",\r\nc'])
def test_a_name_that_was_escaped_or_quoted_reads_back(read, name):
    content = io.StringIO()
    written = name if name[0] == "a" else f"'{name}"
    csv.writer(content).writerows([["step", written, "-X"], [0, 0.5, 1], [1, 0.25, 2], ["", "", 3]])
    (run,) = read(content.getvalue(), "-X", name)
    assert (run.states.tolist(), run.inputs.tolist()) == ([[1], [2], [3]], [[0.5], [0.25]])
    assert run.lines[0] == 2 + name.count("\n")


def test_an_escaped_name_is_told_from_one_that_had_an_apostrophe(read):
    (run,) = read("'=a,''=a\n1,2\n3,4\n", "=a", "'=a")
    assert (run.states.tolist(), run.inputs.tolist()) == ([[1], [3]], [[2]])


def test_the_first_name_may_start_as_a_comment_does(read):
    assert read("#x,u\n1,2\n3,4\n", "#x")[0].states.tolist() == [[1], [3]]


def test_text_that_starts_as_zlib_data_does_is_text(read):
    assert_clean(read(CLEAN.replace("t,", "x^2,")))


@pytest.mark.filterwarnings("ignore::UserWarning")
@SEEDED
@given(
    table=arrays(float, (12, 2), elements=st.floats(1e-3, 1e3), unique=True),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    stamp=st.sampled_from(["%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%b %d, %Y %X", "%X"]),
    extras=st.sets(st.sampled_from(["title", "header", "twin", "blank", "footer"])),
    at=st.integers(2, 11),
)
def test_a_table_comes_back_from_any_dialect(
    read, table, marks, quoting, ending, stamp, extras, at
):
    start = datetime(2024, 3, 1, 23, 59, 50)
    rows = [["t", "x", "u"]]
    for step, values in enumerate(table):
        time = (start + timedelta(seconds=2 * step)).strftime(stamp)
        rows.append([time, *(f"{value:.17e}".replace(".", marks[1]) for value in values)])
    inserts = {"twin": rows[at - 1], "header": rows[0], "blank": []}
    rows[at:at] = [row for extra, row in inserts.items() if extra in extras]
    rows = [["Rig 3"]] * ("title" in extras) + rows + [["Mean", 1, 2]] * ("footer" in extras)
    content = io.StringIO()
    csv.writer(content, delimiter=marks[0], quoting=quoting, lineterminator=ending).writerows(rows)
    (run,) = read(content.getvalue(), "x", time="t")
    np.testing.assert_array_equal(run.states, table[:, :1])
    np.testing.assert_array_equal(run.inputs, table[:-1, 1:])
    assert run.sample_time == 2
