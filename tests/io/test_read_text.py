"""A matrix as text gives the same channel, whoever saved it."""

import numpy as np
import pytest
from files import assert_same

from unfold.io.channels import read_channels
from unfold.io.formats import text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = np.array([[1 + 2j, -0.5 - 1e-3j, 3], [2.5j, 4 - 1j, -7.25 + 0.5j]])
CSV = "1+2i,-0.5-1e-03i,3+0i\n0+2.5i,4-1i,-7.25+0.5i\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
FIRST, SECOND = CSV.splitlines()
PARTS = "1,2,-0.5,-1e-3,3,0\n0,2.5,4,-1,-7.25,0.5"


@pytest.fixture
def read(tmp_path):
    def read(content, axes="user,tx", encoding="utf-8", **options):
        (tmp_path / "h.csv").write_bytes(content.encode(encoding))
        return read_channels(tmp_path / "h.csv", axes, **options)[..., 0, :]

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CSV.replace(",", delimiter) for delimiter in (",", ", ", ";", "\t", "   ", ",\t", "|")),
        *(GERMAN.replace(";", delimiter) for delimiter in (";", "\t", " ")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n,,\n")),
        CSV.replace("-", "\u2212").replace("i", "J"),
        '"1+2i","-0,5-1e-03i","3"\n"2,5i","4-i","-7,25+0,5i"',
        "  1.0 + 2.0i  -0.5 - 0.001i   3.0 + 0.0i\n  0.0 + 2.5i   4.0 - 1.0i  -7.25 + 0.5i",
        "(1+2j), (-0.5+-1e-3j), (3+0j)\n2.5j, (4 - 1j), (-7.25+0.5j)",
        "Channels at 3.5 GHz, run 2\n\ntx1,tx2,tx3\n" + CSV,
        "28 GHz\nAntenna 1 Antenna 2 Antenna 3\n" + CSV.replace(",", " "),
        "sep=;\n" + GERMAN,
        "1.0 + 2.0im\t-0.5 - 0.001im\t3.0 + 0.0im\n0.0 + 2.5im\t4.0 - 1.0im\t-7.25 + 0.5im",
        f'"UE\n1",{FIRST}\n"UE\n2",{SECOND}',
        f'A 5" dish\n{CSV}# and a 7" one',
        CSV.replace(",", " ").replace("\n", ";\n"),
        f"# 2 3\n{FIRST}\n% note\n{SECOND}\n# end",
        f",0,1,2\n0,{FIRST}\n1,{SECOND}",
        f"user,1,2,3\n1,{FIRST}\n2,{SECOND}",
        f"user,a,b,c\n1,{FIRST}\n2,{SECOND}",
        f"UE 1,{FIRST}\nUE 2,{SECOND}",
        f"a,b,c,remark\n{FIRST},checked\n{SECOND},near the wall",
        f"```csv\n{CSV}```",
        f",,\n,{FIRST}\n,{SECOND}",
    ],
)
def test_spellings(read, content):
    assert_same(read(content), H)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(read, encoding):
    assert_same(read("Kanäle für München\n" + GERMAN, encoding=encoding), H)


@pytest.mark.parametrize("delimiter", [" ", ",", ";"])
def test_savetxt(tmp_path, delimiter):
    np.savetxt(tmp_path / "h.TXT", H, delimiter=delimiter, header="my channels")
    assert_same(read_channels(tmp_path / "h.TXT", "user,tx")[:, 0], H)


@pytest.mark.parametrize(
    "header",
    [
        "re,im,re,im,re,im",
        "re,im,re,im,re,im,remark",
        "# a_real,a_imag,b_real,b_imag,cR,cI",
        "re,im,re,im,re,im\nV,V,V,V,V,V",
        "re,im,re,im,re,im\n[-],[-],[-],[-],[-],[-]",
        "tx1,,tx2,,tx3,\nre,im,re,im,re,im",
        '"Re\n(V)",Im,re,im,"real\npart","imaginary\npart"',
    ],
)
def test_columns_of_real_and_imaginary_parts(read, header):
    with pytest.warns(UserWarning, match="joined real and imag"):
        assert_same(read(f"{header}\n{PARTS}"), H)
    assert_same(read(PARTS, "user,tx*reim"), H)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 +2i -0.5 -1e-3i 3 +0i\n0 +2.5i 4 -1i -7.25 +0.5i", "one entry"),
        ("1 2i -0.5 -1e-3i 3 0i\n0 2.5i 4 -1i -7.25 0.5i", "one entry"),
        ("1,2i,-0.5,-1e-3i,3,0i\n0,2.5i,4,-1i,-7.25,0.5i", "one entry"),
        ("1+2i -0.5 -1e-3i 3\n2.5i 4 -1i -7.25 + 0.5i", "one entry"),
        (f"a,b,c,d\n{FIRST},\n{SECOND},", "column 'd' is empty"),
        (f"{FIRST},\n{SECOND},", "last column is empty"),
    ],
)
def test_what_is_likely_is_read_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_same(read(content), H)


def test_a_title_that_speaks_of_parts_warns_unless_they_are_named(read):
    content = f"Real and imaginary parts in turn\n{PARTS}"
    with pytest.warns(UserWarning, match="name their axis reim"):
        assert read(content).shape == (2, 6)
    assert_same(read(content, "user,tx*reim"), H)


def test_a_numbering_is_told_from_data(read):
    with pytest.warns(UserWarning, match="first row counts"):
        assert_same(read("0,1,2\n" + CSV), H)
    assert read("0.0,1,2\n" + CSV).shape == (3, 3)
    assert_same(read("0,1,2\n1,4,5\n2,7,8"), np.array([[0, 1, 2], [1, 4, 5], [2, 7, 8]], complex))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{FIRST}\n1,2", "line 2 has 2 entries, but line 1 has 3"),
        (f"1,2\n{FIRST}", "line 2 has 3 entries"),
        ("1,2\n3", "line 2 has 1 entries"),
        (f"1,,3\n{SECOND}", "line 1 has an empty entry"),
        (f",1,2\n{SECOND}", "line 1 has an empty entry"),
        (f"1..5,2,3\n{SECOND}", r"line 1 has '1\.\.5'"),
        (f"oops,2,3\n{SECOND}", "line 1 has 'oops'"),
        (f"#N/A,#N/A,#N/A\n{SECOND}", "line 1 has '#N/A'"),
        (f"{FIRST}\na,b,c\n{SECOND}", "line 2 has 'a'"),
        (f"NaN,NaN,NaN\n{SECOND}", "NaN or infinite"),
        ("1,234;5.5;6", "decimal point and line 1 a decimal comma"),
        ("user,tx,re,im\n0,0,1.5,2\n0,1,3,4", "'user' numbers the entries"),
        ("x,re,im\n0.5,1,2", "column 'x'"),
        ("1.5,(2.5),3", r"'\(2\.5\)'"),
        ("1.5,,3\n2.5,,4", "empty entry"),
        (f"A,{FIRST}\nB,{SECOND}\nTotal,{SECOND}", "line 3 is a 'Total'"),
        (f"   1.0e-03 *\n\n{CSV}", "common factor 1.0e-03"),
        ("mag,phase\n0.5,1.2", "magnitude and phase"),
        ("abs(h1),angle(h1)\n-,deg\n0.5,12", "magnitude and phase"),
        ("only words", "no numeric array"),
        ("", "no numeric array"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_LINES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(text, limit, 1)
    with pytest.raises(ValueError, match="limit for text"):
        read(CSV)
